"""`cobeam reproduce`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli.flags import Json, with_options
from cobeam.cli.output import note, print_json, say, warn
from cobeam.cli.sweep import sweep_progress
from cobeam.studies.workers import WorkerOptions
from cobeam_base.errors import require
from cobeam_base.options import options_of

if TYPE_CHECKING:
    from cobeam.paper.claims import Finding


@with_options("options", options_of(WorkerOptions).values())
def reproduce(
    options: dict[str, Any],
    figures: Annotated[
        list[str] | None,
        typer.Argument(metavar="FIGURE", help="From 1 to 5.", show_default="all"),
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", min=2, help="Networks at each point. Fewer is quicker.")
    ] = 500,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the pictures, data and verdicts.")
    ] = Path("reproduction"),
    as_json: Json = False,
) -> None:
    """Redraw the paper's figures, and test the claims of its text."""
    require("matplotlib", "sweep")
    require("pandas", "sweep")
    from cobeam.paper import claims, reproduction

    numbers = reproduction.chosen(figures or [])
    progress = partial(sweep_progress, out)
    found: list[Finding] = []
    for findings in reproduction.reproduce(
        numbers, out, progress, draws=draws, warn=warn, **options
    ):
        found += findings
        if not as_json:
            say("\n".join(map(_text, findings)) + "\n")
    if as_json:
        print_json([finding.row for finding in found])
    else:
        say("The paper leaves unstated:\n" + "\n".join(f"- {text}" for text in claims.UNSTATED))
    note(f"saved {out}")


def _text(finding: "Finding") -> str:
    origin = "" if finding.in_paper else " (not in the paper)"
    lines = [f"{finding.panel:<4}{finding.verdict:<10}{finding.claim}{origin}"]
    if finding.test:
        lines.append(f"test: {finding.test}")
    return f"\n{'':14}".join([*lines, finding.measured])
