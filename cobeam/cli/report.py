"""`cobeam report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.flags import with_flags
from cobeam.cli.output import note

_FLAGS = {
    "out": (Path, "FILE", "The page. Default: SOURCE with .html, or report.html in a sweep."),
    "scenario": (Path, "FILE", "The run's scenario. One with positions adds the map."),
    "figures": (Path, "DIR", "Also save every plot as PDF and PNG."),
}
Source = Annotated[Path, typer.Argument(help="A saved result or comparison, or a sweep's folder.")]


@with_flags("options", {"Options": _FLAGS})
def report(source: Source, options: dict[str, Any]) -> None:
    """Turn a result, a comparison or a sweep into one self-contained page of plots."""
    from cobeam.reporting import api

    beside = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    note(f"saved {api.report(source, options.pop('out', beside), **options)}")
    if "figures" in options:
        note(f"saved the figures in {options['figures']}")
