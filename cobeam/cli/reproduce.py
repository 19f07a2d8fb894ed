"""`cobeam reproduce`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import flags
from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note, print_json, say, warn
from cobeam.cli.sweep import sweep_progress
from cobeam.studies.workers import WorkerOptions
from cobeam_base.errors import require

if TYPE_CHECKING:
    from cobeam.paper.claims import Finding


@with_options("options", WorkerOptions)
def reproduce(
    options: dict[str, Any],
    figures: list[str] | None = argument(None, "From 1 to 5. Default: all.", "FIGURE"),
    draws: int = typer.Option(500, metavar="N", min=2, help="Networks a point. Fewer is quicker."),
    out: Path = flag(Path("reproduction"), "The folder for pictures, data and verdicts.", "DIR"),
    as_json: bool = flags.JSON,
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
