"""Refusing flags that would do nothing, or be dropped."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import typer
from typer.core import TyperCommand, TyperOption

from dbce_envs.model import names


class Command(TyperCommand):
    """Refuses a repeat of an option that takes one value, where Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, times in given.items():
            if times > 1 and isinstance(option, TyperOption) and not (option.multiple or option.is_flag):
                hint = " Separate several STATES by commas, as in a,b." * ("STATES" in (option.metavar or ""))
                ctx.fail(f"{option.opts[0]} can be given only once.{hint}")
        return super().parse_args(ctx, args)


def refuse_flags(context: typer.Context, what: str, but: Collection[str]) -> None:
    """Raise a ValueError if the command was given any flag other than the parameters named in `but`."""
    given = [
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name and parameter.name not in but and parameter.param_type_name == "option"
        if getattr(context.get_parameter_source(parameter.name), "name", "") == "COMMANDLINE"
    ]
    if given:
        raise ValueError(f"{names.listing(given)} cannot be used with {what}.")
