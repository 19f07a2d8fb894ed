"""Flags made from declared options, and the arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from cobeam_base.options import Option, Options, options_of
from protocol.settings import OPTIONS

Command = Callable[..., None]


def with_options(
    into: str, *groups: type[Options] | Iterable[Option]
) -> Callable[[Command], Command]:
    """Give a command a flag for each option, under its heading in the help.

    The command gets those that the user set, as a dict in its argument named `into`.
    """
    tables = (options_of(one).values() if isinstance(one, type) else one for one in groups)
    options = [option for table in tables for option in table]
    added = [_parameter(option) for option in options]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {}
            for option in options:
                if (value := arguments.pop(option.name)) not in (None, []):
                    given[option.name] = option.checked(value) if _is_table(option) else value
            command(**arguments, **{into: given})

        own = [one for one in inspect.signature(command).parameters.values() if one.name != into]
        signature = inspect.Signature([*own, *added])
        vars(wrapper)["__signature__"] = signature
        wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        del vars(wrapper)["__wrapped__"]  # or the command's own annotations would be read instead
        return wrapper

    return decorate


def _is_table(option: Option) -> bool:
    """Its flag is given once for each entry, as NAME=VALUE, and its check makes the dict."""
    return get_origin(option.kind) is dict


def _parameter(option: Option) -> inspect.Parameter:
    flag = typer.Option(
        option.flag,
        metavar=option.metavar or None,
        help=option.description,
        rich_help_panel=option.heading,
    )
    kind: Any = list[str] if _is_table(option) else option.kind
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _own(name: str) -> Any:
    """An option of a run, for a command that takes it as an argument of its own."""
    return typer.Option(metavar=OPTIONS[name].metavar, help=OPTIONS[name].help)


ScenarioArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO]",
        help="A .npz, .mat or .toml file. Without one, a bundled four-cell example.",
        show_default=False,
    ),
]
Algorithm = Annotated[str, _own("algorithm")]
Start = Annotated[Path | None, _own("warm_start")]
Utility = Annotated[str, _own("utility")]
Fading = Annotated[str, _own("fading")]
Bandwidth = Annotated[float | None, _own("bandwidth_mhz")]
JoinDeadline = Annotated[float | None, _own("join_deadline")]
InProcess = Annotated[
    bool, typer.Option("--in-process", help="Run in memory, on a simulated clock.")
]
Monitor = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Serve a live page and /metrics there, such as 127.0.0.1:8400."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


RUN_OPTIONS = [option for option in OPTIONS.values() if not option.argument]
with_run_options = with_options("options", RUN_OPTIONS)
