"""Flags that several commands share, made from a table."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

Command = Callable[..., None]
Flags = Mapping[str, tuple[Any, str, str]]
"""By name, with _ for -: each flag's type, placeholder and help."""


def with_flags(into: str, panels: Mapping[str, Flags]) -> Callable[[Command], Command]:
    """Add flags to a command, each under its heading in the help.

    The command gets those that the user set, as a dict in its argument named `into`.
    """
    added = [
        _parameter(name, panel, *flag)
        for panel, flags in panels.items()
        for name, flag in flags.items()
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            flags = {flag.name: arguments.pop(flag.name) for flag in added}
            arguments[into] = {name: v for name, v in flags.items() if v is not None and v != []}
            command(**arguments)

        own = [one for one in inspect.signature(command).parameters.values() if one.name != into]
        signature = inspect.Signature([*own, *added])
        vars(wrapper)["__signature__"] = signature
        wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        del vars(wrapper)["__wrapped__"]  # or the command's own annotations would be read instead
        return wrapper

    return decorate


def _parameter(name: str, panel: str, kind: Any, placeholder: str, text: str) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    option = typer.Option(flag, metavar=placeholder or None, help=text, rich_help_panel=panel)
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
