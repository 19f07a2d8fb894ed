"""`cobeam sweep`."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.flags import with_flags
from cobeam.cli.options import Json
from cobeam.cli.output import note, print_columns, print_json, warn
from cobeam_base.errors import RunError

CLUSTER_FLAGS = {
    "workers": (int, "N", "Processes on this machine. Default: one a core."),
    "scheduler": (str, "ADDRESS", "Use a Dask cluster that you trust: tcp://HOST:PORT."),
    "wait_for_workers": (float, "S", "Wait this long for one, as in a batch queue. Default: 60."),
}
_STUDY_FLAGS = {
    "out": (Path, "DIR", "The folder to fill, or to go on in. Default: the study's name + -sweep."),
    "algorithm": (list[str], "NAME", "One more method, such as file.py:Name. May repeat."),
    "draws": (int, "N", "Overrule the study's draws. A folder keeps those that it has."),
    "export_draws": (Path, "DIR", "Also write the draws as .mat files."),
    "beams": (list[str], "NAME=DIR", "Score beams made from those files as a method. May repeat."),
}
_MOST_ROWS_SHOWN = 200


class Counter:
    """One line that is rewritten on a terminal; elsewhere, a new line every five seconds."""

    def __init__(self, prefix: str = ""):
        self._prefix = prefix
        self._first: int | None = None
        self._began = self._shown_at = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        line = f"{self._prefix}{done:,} of {total:,} runs"
        if self._first is None:
            self._first = done
            if done:
                note(f"{line} are already saved")
            return
        if done < total:
            left = (now - self._began) * (total - done) / (done - self._first)
            line += f", about {left:.0f} s left" if left < 120 else f", {left / 60:.0f} min left"
        if sys.stderr.isatty():
            note(f"\r{line}\x1b[K", end="\n" if done == total else "")
        elif done == total or now - self._shown_at > 5:
            self._shown_at = now
            note(line)


@contextlib.contextmanager
def resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise RunError(f"interrupted. Run the same command to go on in {folder}.") from None


@with_flags("options", {"Study": _STUDY_FLAGS, "Cluster": CLUSTER_FLAGS})
def sweep(
    study: Annotated[Path, typer.Argument(help="A .toml file: see examples/study.toml.")],
    options: dict[str, Any],
    as_json: Json = False,
) -> None:
    """Run a grid of settings over many draws, and compare the methods."""
    from cobeam.studies import sweeping

    folder = options.pop("out", Path(f"{study.stem}-sweep"))
    options["algorithms"] = options.pop("algorithm", [])
    options["beams"] = dict(named("--beams", pair) for pair in options.get("beams", []))
    # What a user's method prints is not our answer.
    with resumable(folder), contextlib.redirect_stdout(sys.stderr):
        found = sweeping.sweep(study, folder, progress=Counter(), warn=warn, **options)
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


def named(flag: str, pair: str) -> tuple[str, str]:
    name, _, value = pair.partition("=")
    if not name or not value:
        raise typer.BadParameter(f"{pair!r} is not NAME=VALUE.", param_hint=flag)
    return name, value


def _print_summary(summary: Any, axes: list[str]) -> None:
    from cobeam.studies.tables import short

    halves = [float(f"{half:.2g}") for half in summary.ci_high - summary.utility]
    shown = summary.assign(**{"±95%": halves})
    measures = ["rate_p5", "rounds", "values", "bytes", "wire_bytes", "hops", "seconds"]
    names = [*axes, "algorithm", "utility", "±95%"]
    names += [name for name in measures if summary[name].notna().any()]
    names += [name for name in ("failed", "unfinished") if summary[name].any()]
    rows = shown[names].head(_MOST_ROWS_SHOWN).itertuples(index=False, name=None)
    print_columns(names, [list(map(short, row)) for row in rows])
    if len(summary) > _MOST_ROWS_SHOWN:
        note(f"and {len(summary) - _MOST_ROWS_SHOWN} more rows: see summary.csv")
