"""`cobeam report`."""

from pathlib import Path
from typing import Annotated

import typer

from cobeam.cli.output import note

Source = Annotated[Path, typer.Argument(help="A saved result or comparison, or a sweep's folder.")]


def report(
    source: Source,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The page. Default: SOURCE with .html, or report.html in a sweep."
        ),
    ] = None,
    scenario: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The run's scenario. One with positions adds the map."),
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save every plot as PDF and PNG.")
    ] = None,
) -> None:
    """Turn a result, a comparison or a sweep into one self-contained page of plots."""
    from cobeam.reporting import api

    beside = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    note(f"saved {api.report(source, out or beside, scenario=scenario, figures=figures)}")
    if figures:
        note(f"saved the figures in {figures}")
