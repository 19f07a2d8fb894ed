"""The options of `run`, for every command that shares them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.flags import with_options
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


RUN_OPTIONS = [option for option in OPTIONS.values() if not option.argument]
with_run_options = with_options("options", RUN_OPTIONS)
