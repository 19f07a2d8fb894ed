"""`cobeam sweep`."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.cli import flags
from cobeam.cli.flags import argument, with_options
from cobeam.cli.output import note, print_columns, print_json, progress_bar, warn
from cobeam.studies.workers import WorkerOptions
from cobeam_base import values
from cobeam_base.errors import RunError
from cobeam_base.options import Options, option

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS_SHOWN = 200


@dataclass(frozen=True)
class SweepFlags(Options):
    HEADING = "Study"

    out: Path | None = option(
        None, "The folder to fill, or to go on in. Default: the study's name + -sweep.", "DIR"
    )
    algorithms: list[str] = option(
        [], "One more method, such as file.py:Name. May repeat.", "NAME", flag_name="algorithm"
    )
    draws: int | None = option(None, "Overrule the study's draws. Saved ones are kept.", "N")
    export_draws: Path | None = option(None, "Also write the draws as .mat files.", "DIR")
    beams: list[str] = option([], "Score beams made from those files. May repeat.", "NAME=DIR")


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


@with_options("options", SweepFlags, WorkerOptions)
def sweep(
    options: dict[str, Any],
    study: Path = argument(..., "A .toml file: see examples/study.toml."),
    as_json: bool = flags.JSON,
) -> None:
    """Run a grid of settings over many draws, and compare the methods."""
    from cobeam.studies import sweeping

    folder = options.pop("out", Path(f"{study.stem}-sweep"))
    options["beams"] = dict(values.pairs("--beams", options.get("beams", [])))
    with sweep_progress(folder) as progress:
        found = sweeping.sweep(study, folder, progress=progress, warn=warn, **options)
    summary = found.summary()
    if as_json:
        print_json(summary.astype(object).where(summary.notna(), None).to_dict("records"))
    else:
        _print_summary(summary, found.axes)
    for text in found.warnings:
        warn(text)
    note(f"saved {folder}")
    if summary.failed.sum() == summary.draws.sum():
        raise RunError("every draw failed.")


def _print_summary(summary: "DataFrame", axes: list[str]) -> None:
    from cobeam.studies.tables import printable

    halves = [float(f"{half:.2g}") for half in summary.ci_high - summary.utility]
    shown = summary.assign(**{"±95%": halves})
    measures = ["rate_p5", "rounds", "values", "bytes", "wire_bytes", "hops", "seconds"]
    names = [*axes, "algorithm", "utility", "±95%"]
    names += [name for name in measures if summary[name].notna().any()]
    names += [name for name in ("failed", "unfinished") if summary[name].any()]
    rows = shown[names].head(_MOST_ROWS_SHOWN)
    print_columns(dict(rows.map(lambda x: printable(x) if isinstance(x, str) else x).items()))
    if len(summary) > _MOST_ROWS_SHOWN:
        note(f"and {len(summary) - _MOST_ROWS_SHOWN} more rows: see summary.csv")
