"""How commands treat flags: shared groups of them, their help, and errors that name them."""

import functools
import inspect
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from dbce_envs.model import names
from dbce_solver import ConvergenceWarning, SolverError
from dbce_solver.cli.terminal import console, plain

Given = dict[str, Any]
"""The flags of a group that were given, under their Python names."""

PAIR = "\0"
"""No argument of a process can hold this."""

_OPTION = re.compile(r"^\w+(?= must | is too )|`\w+`|(?<![\w'\"/.=-])[a-z]+_\w+(?![\w'\"/=]|\.\w)")


def option(panel: str, words: str, metavar: str | None = None, *flags: str) -> Any:
    """A flag, listed under `panel` in the help."""
    return typer.Option(*flags, help=words, metavar=metavar, rich_help_panel=panel)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Write out each parameter of the type `Annotated[Given, group]` as the flags that `group()` lists.

    A group maps each name to its type and its `option`. A name that is taken gets its parameter's in front.
    """
    own = dict(inspect.signature(command).parameters)
    groups: dict[str, dict[str, str]] = {}
    flags = {name: parameter.replace(kind=parameter.KEYWORD_ONLY) for name, parameter in own.items()}
    for title, parameter in reversed(own.items()):
        if getattr(parameter.annotation, "__origin__", None) == Given:
            grouped, groups[title] = flags.pop(title), {}
            for name, (kind, details) in parameter.annotation.__metadata__[0]().items():
                key = groups[title][name] = f"{title}_{name}" if name in flags else name
                flags[key] = grouped.replace(name=key, default=None, annotation=Annotated[kind | None, details])

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for title, keys in groups.items():
            taken = {name: given.pop(key) for name, key in keys.items()}
            given[title] = {name: value for name, value in taken.items() if value not in (None, [])}
        command(**given)

    vars(gathered)["__signature__"] = inspect.Signature(list(flags.values()))
    gathered.__annotations__ = {name: parameter.annotation for name, parameter in flags.items()}
    return gathered


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a repeat of an option that takes one value, where Typer would keep the last."""
        args = self._paired(ctx, list(args))
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, times in given.items():
            if times > 1 and isinstance(option, TyperOption) and not (option.multiple or option.is_flag):
                hint = " Separate several STATES by commas, as in a,b." * ("STATES" in (option.metavar or ""))
                ctx.fail(f"{option.opts[0]} can be given only once.{hint}")
        return super().parse_args(ctx, args)

    def _paired(self, ctx: Any, args: list[str]) -> list[str]:
        """Typer cannot repeat an option of two values, so they reach it as one, with `PAIR` between them."""
        pairs = {p.opts[0]: p.metavar for p in self.params if p.multiple and " " in (p.metavar or "")}
        joined: list[str] = []
        while args and args[0] != "--":
            name, equals, first = args[0].partition("=")
            joined.append(args.pop(0))
            if name in pairs:
                values = [first] * len(equals)
                while len(values) < 2 and args and not args[0].startswith("--"):
                    values.append(args.pop(0))
                if len(values) < 2:
                    ctx.fail(f"{name} takes two values: {pairs[name]}.")
                joined[-1:] = [name, PAIR.join(values)]
        return joined + args

    def invoke(self, ctx: Any) -> None:
        """Turn bad input into a message and exit status 2, and warnings into plain lines."""

        def say(kind: str, message: object, style: str) -> None:
            console(stderr=True).print(plain(f"{kind}: ", style) + plain(in_flags(str(message), ctx)), soft_wrap=True)

        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the result says the same
            warnings.showwarning = lambda message, *_, **__: say("Warning", message, "bold yellow")
            try:
                super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError, SolverError) as error:
                say("Error", error, "bold red")
                raise typer.Exit(1 if isinstance(error, SolverError) else 2) from None

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Two columns under each panel's title. Typer's own six leave the words little room."""
        panels: dict[str, list[tuple[str, str]]] = {}
        for entry in self.get_params(ctx):
            is_option = entry.param_type_name == "option"
            usage = ", ".join([*entry.opts, *entry.secondary_opts]) * is_option + f" {entry.metavar or ''}"
            default = f" By default {entry.default}." if entry.metavar and entry.default not in (None, ...) else ""
            # The newest Click takes an argument's help from the oldest Typer, so it is read from the annotation.
            words = getattr(entry, "help", None) or self.callback.__annotations__[entry.name or ""].__metadata__[0].help
            title = getattr(entry, "rich_help_panel", None) or ("Options" if is_option else "Arguments")
            panels.setdefault(title, []).append((usage.strip(), words + default))
        for title in sorted(panels, key=lambda title: title == "Options"):
            with formatter.section(title):
                formatter.write_dl(panels[title], col_max=24)


def in_flags(message: str, context: Any) -> str:
    """The library's `message`, with the command's flags in place of the Python options that it names.

    A plain word such as `discount` counts only in backticks, or where it opens the message and its flag was given.
    """
    given = _given(context)

    def renamed(match: re.Match[str]) -> str:
        name = match[0].strip("`")
        return flag(name) if name in (given if match[0].isalpha() else context.params) else match[0]

    return _OPTION.sub(renamed, message)


def refuse_flags(context: typer.Context, what: str, but: Collection[str]) -> None:
    """Raise a ValueError if the command was given any flag other than the parameters named in `but`."""
    if given := [words for name, words in _given(context).items() if name not in but]:
        raise ValueError(f"{names.listing(given)} cannot be used with {what}.")


def _given(context: Any) -> dict[str, str]:
    options = (parameter for parameter in context.command.params if parameter.param_type_name == "option")
    return {o.name: o.opts[0] for o in options if context.get_parameter_source(o.name).name == "COMMANDLINE"}
