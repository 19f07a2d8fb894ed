"""`cobeam reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.options import Json
from cobeam.cli.output import note, print_json, say
from cobeam.cli.sweep import Counter, Scheduler, Workers, resumable
from cobeam_base.errors import require


def reproduce(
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
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Redraw the paper's figures, and test the claims of its text."""
    require("matplotlib", "sweep")
    from cobeam.paper import claims, reproduction

    numbers = reproduction.chosen(figures or [])
    options = {"draws": draws, "workers": workers, "scheduler": scheduler}
    rows: list[tuple[Any, ...]] = []
    with resumable(out):
        for findings in reproduction.reproduce(
            numbers, out, lambda name: Counter(f"figure {name}: "), **options
        ):
            rows += map(reproduction.row, findings)
            if not as_json:
                say("\n".join(map(_text, findings)) + "\n")
    if as_json:
        print_json([dict(zip(reproduction.HEADINGS, row, strict=True)) for row in rows])
    else:
        say("The paper leaves unstated:\n" + "\n".join(f"- {text}" for text in claims.UNSTATED))
    note(f"saved {out}")


def _text(finding: Any) -> str:
    origin = "" if finding.in_paper else " (not in the paper)"
    lines = [f"{finding.panel:<4}{finding.verdict:<10}{finding.claim}{origin}"]
    if finding.test:
        lines.append(f"test: {finding.test}")
    return f"\n{'':14}".join([*lines, finding.measured])
