"""Refusing flags that would do nothing."""

from collections.abc import Collection

import typer

from dbce_envs import names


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
