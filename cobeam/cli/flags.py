"""Flags that several commands share, made from a table."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, get_origin

import typer

from cobeam_base.options import Option

Command = Callable[..., None]
Flags = Mapping[str, tuple[Any, str, str]]
"""By name, with _ for -: each flag's type, placeholder and help."""


def with_flags(into: str, panels: Mapping[str, Flags]) -> Callable[[Command], Command]:
    return with_options(
        into,
        [
            Option(name=name, kind=kind, metavar=metavar, help=text, heading=panel, default=None)
            for panel, flags in panels.items()
            for name, (kind, metavar, text) in flags.items()
        ],
    )


def with_options(into: str, *groups: Iterable[Option]) -> Callable[[Command], Command]:
    """Give a command a flag for each option, under its heading in the help.

    The command gets those that the user set, as a dict in its argument named `into`.
    """
    added = [_parameter(option) for group in groups for option in group]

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


def _parameter(option: Option) -> inspect.Parameter:
    flag = typer.Option(
        option.flag,
        metavar=option.metavar or None,
        help=option.description,
        rich_help_panel=option.heading,
    )
    # A table is typed as NAME=VALUE, once for each entry.
    kind: Any = list[str] if get_origin(option.kind) is dict else option.kind
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
