"""The options of `run`, for every command that shares them."""

import functools
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.flags import Command, with_flags
from protocol.settings import OPTIONS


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


def _panels() -> dict[str, dict[str, tuple[Any, str, str]]]:
    panels: dict[str, dict[str, tuple[Any, str, str]]] = {}
    for option in OPTIONS.values():
        text = option.help
        if option.choices:
            text += f" One of {', '.join(option.choices)}."
        if option.default not in (None, {}) and option.kind is not bool:
            text += f" Default: {option.default}."
        name, kind = ("param", list[str]) if option.kind is dict else (option.name, option.kind)
        if option.panel:
            panels.setdefault(option.panel, {})[name] = (kind, option.metavar, text)
    return panels


def with_run_options(command: Command) -> Command:
    """Give a command the options of a run. It gets those that were set in its `options`."""

    @functools.wraps(command)
    def with_parameters(options: dict[str, Any], **given: Any) -> None:
        if pairs := options.pop("param", None):
            options["parameters"] = parameters(pairs)
        command(**given, options=options)

    return with_flags("options", _panels())(with_parameters)


def parameters(pairs: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, true, false or a list if it reads as one."""
    found = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise typer.BadParameter(f"{pair!r} is not NAME=VALUE.", param_hint="--param")
        try:
            found[name] = json.loads(text)
        except ValueError:
            found[name] = text
    return found
