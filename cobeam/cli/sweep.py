"""`cobeam sweep`."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli.options import Json
from cobeam.cli.output import note, print_columns, print_json, warn
from cobeam_base.errors import RunError

Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Processes on this machine.", show_default="one a core"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a Dask cluster that you trust: tcp://HOST:PORT."),
]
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
            note(f"\r{line}\x1b[K", end="\n" * (done == total))
        elif done == total or now - self._shown_at > 5:
            self._shown_at = now
            note(line)


@contextlib.contextmanager
def resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise RunError(f"interrupted. Run the same command to go on in {folder}.") from None


def sweep(
    study: Annotated[Path, typer.Argument(help="A .toml file: see examples/study.toml.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the results. A sweep that was cut short goes on there.",
            show_default="the study's name, with -sweep",
        ),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="One more method, such as file.py:Name. May repeat."),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Overrule the study's number of draws.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    export_draws: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the draws as .mat files.")
    ] = None,
    beams: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=DIR", help="Score beams made from those files, as a method. May repeat."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a grid of settings over many draws, and compare the methods."""
    from cobeam.studies import sweeping

    folder = out or Path(f"{study.stem}-sweep")
    imported = dict(map(_named_folder, beams or []))
    # What a user's method prints is not our answer.
    with resumable(folder), contextlib.redirect_stdout(sys.stderr):
        found = sweeping.sweep(
            study,
            folder,
            algorithms=algorithm or [],
            draws=draws,
            workers=workers,
            scheduler=scheduler,
            export_draws=export_draws,
            beams=imported,
            progress=Counter(),
            warn=warn,
        )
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


def _named_folder(pair: str) -> tuple[str, str]:
    name, _, folder = pair.partition("=")
    if not name or not folder:
        raise typer.BadParameter(f"{pair!r} is not NAME=DIR.", param_hint="--beams")
    return name, folder


def _print_summary(summary: Any, axes: list[str]) -> None:
    from cobeam.studies.tables import short

    shown = summary.assign(**{"±95%": summary.ci_high - summary.utility})
    measures = ["rate_p5", "rounds", "values", "bytes", "hops", "seconds"]
    names = [*axes, "algorithm", "utility", "±95%"]
    names += [name for name in measures if summary[name].notna().any()]
    names += [name for name in ("failed", "unfinished") if summary[name].any()]
    shown["±95%"] = [float(f"{half:.2g}") for half in shown["±95%"]]
    rows = shown[names].head(_MOST_ROWS_SHOWN).itertuples(index=False, name=None)
    print_columns(names, [list(map(short, row)) for row in rows])
    if len(summary) > _MOST_ROWS_SHOWN:
        note(f"and {len(summary) - _MOST_ROWS_SHOWN} more rows: see summary.csv")
