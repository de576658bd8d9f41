"""The built-in games. Each file here holds one game's rules, tasks and picture, and ends by registering it."""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
