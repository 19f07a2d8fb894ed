"""`cobeam sweep`, and `cobeam reproduce`, which runs the sweeps of the paper."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import flags
from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note, print_columns, print_json, progress_bar, say, warn
from cobeam.options import Sweeping, WorkerOptions
from cobeam_base.errors import RunError, require

if TYPE_CHECKING:
    from pandas import DataFrame

    from cobeam.paper.claims import Finding

_MOST_ROWS_SHOWN = 200


@contextlib.contextmanager
def sweep_progress(folder: Path, prefix: str = "") -> Iterator[Callable[[int, int], None]]:
    """The `progress` of one sweep. Ctrl-C meanwhile says how to go on."""
    begun = False

    def progress(done: int, total: int) -> None:
        nonlocal begun
        text = f"{prefix}{done:,} of {total:,} runs"
        show(f"{text} are already saved" if done and not begun else text, done, total)
        begun = True

    try:
        with progress_bar(every_s=5) as show:
            yield progress
    except KeyboardInterrupt:
        raise RunError(f"interrupted. Run the same command to go on in {folder}.") from None


@with_options("options", Sweeping, WorkerOptions)
def sweep(
    options: dict[str, Any],
    study: Path = argument(..., "A .toml file: see examples/study.toml."),
    out: Path | None = flag(None, "The folder to fill, or go on in. Default: STUDY-sweep.", "DIR"),
    as_json: bool = flags.JSON,
) -> None:
    """Run a grid of settings over many draws, and compare the methods."""
    from cobeam.studies import sweeping

    folder = out or Path(f"{study.stem}-sweep")
    with sweep_progress(folder) as progress:
        found = sweeping.sweep(study, folder, progress=progress, warn=warn, **options)
    summary = found.summary()
    if as_json:
        print_json(summary.astype(object).where(summary.notna(), None).to_dict("records"))
    else:
        _print_summary(summary, found.axes, found.metrics)
    for text in found.warnings:
        warn(text)
    note(f"saved {folder}")
    if failed := summary.failed.sum():
        raise RunError(f"{failed:,} of {summary.draws.sum():,} runs failed. The others are saved.")


def _print_summary(summary: "DataFrame", axes: list[str], metrics: list[str]) -> None:
    from cobeam.studies.tables import printable

    halves = [float(f"{half:.2g}") for half in summary.ci_high - summary.utility]
    shown = summary.assign(**{"±95%": halves})
    measures = ["delivered", "true_outage", "rate_p5", *metrics]
    measures += ["rounds", "values", "bytes", "wire_bytes", "hops", "seconds"]
    names = [*axes, "algorithm", "utility", "±95%"]
    names += [name for name in measures if summary[name].notna().any()]
    names += [name for name in ("failed", "unfinished") if summary[name].any()]
    rows = shown[names].head(_MOST_ROWS_SHOWN)
    print_columns(dict(rows.map(lambda x: printable(x) if isinstance(x, str) else x).items()))
    if len(summary) > _MOST_ROWS_SHOWN:
        note(f"and {len(summary) - _MOST_ROWS_SHOWN} more rows: see summary.csv")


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

    progress = partial(sweep_progress, out)
    found: list[Finding] = []
    for findings in reproduction.reproduce(
        figures or [], out, progress, draws=draws, warn=warn, **options
    ):
        found += findings
        if not as_json:
            say("\n".join(map(_finding_text, findings)) + "\n")
    if as_json:
        print_json([finding.row for finding in found])
    else:
        say("The paper leaves unstated:\n" + "\n".join(f"- {text}" for text in claims.UNSTATED))
    note(f"saved {out}")


def _finding_text(finding: "Finding") -> str:
    origin = "" if finding.in_paper else " (not in the paper)"
    lines = [f"{finding.panel:<4}{finding.verdict:<10}{finding.claim}{origin}"]
    if finding.test:
        lines.append(f"test: {finding.test}")
    return f"\n{'':14}".join([*lines, finding.measured])
