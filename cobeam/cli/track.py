"""`cobeam track`."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli.data_options import READING, SETTINGS
from cobeam.cli.display import saved_first
from cobeam.cli.flags import with_flags, with_options
from cobeam.cli.options import Json, Monitor, Start, with_run_options
from cobeam.cli.output import note, print_columns, print_json, say, warn
from cobeam.tracking.options import DEFAULT_ALGORITHM, Replay
from cobeam_base.errors import RunError
from cobeam_base.formats import cell
from cobeam_base.options import options_of

if TYPE_CHECKING:
    from cobeam.tracking.record import Track
    from scenarios.scenario import Scenario

_SPEED = {"speed_kmh": (float, "KMH", "A generator: how fast its users move.")}


@with_run_options
@with_options("replay", options_of(Replay).values())
@with_flags("source_keys", {"Replay": _SPEED, **READING, **SETTINGS})
def track(
    source: Annotated[
        list[Path], typer.Argument(help="Data with a time axis, or a .toml with moving users.")
    ],
    *,
    algorithms: Annotated[
        str,
        typer.Option(
            "--algorithms",
            "--algorithm",
            metavar="A,B,C",
            help="Any that run takes. hub@10 updates every tenth instant, and hub@never never.",
        ),
    ] = DEFAULT_ALGORITHM,
    start: Start = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="No effect: a replay is always in memory.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it as .json.")] = None,
    monitor: Monitor = None,
    as_json: Json = False,
    replay: dict[str, Any],
    source_keys: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Replay changing channels, and measure what each scheme delivers.

    Here the defaults are --utility geometric, --loading-db -30 and --solve-cost-ms 1.
    """
    from cobeam.running.run import Interrupted
    from cobeam.tracking.record import check_name
    from cobeam.tracking.replay import track
    from cobeam_base.files import check_writable
    from scenarios.opening import refuse_input

    if out:
        check_name(out)
        refuse_input(check_writable(out), [*source, *filter(None, [start])])
    try:
        # What a user's method prints must not mix with --json.
        with _progress_bar() as show, contextlib.redirect_stdout(sys.stderr):
            given: dict[str, Any] = {"start": start, **source_keys, **replay, **options}
            found = track(source, algorithms, progress=show, monitor=monitor, **given)
    except (RunError, Interrupted) as error:
        so_far: Any = error.result
        if so_far:
            _hand_over(so_far, out, as_json)
        raise
    _hand_over(found, out, as_json)


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[["Track", "Scenario"], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("instants", total=None)

        def show(so_far: "Track", _: "Scenario") -> None:
            done, total = len(so_far.time_s), so_far.instants
            line = f"instant {done} of {total}: utility {so_far.utility:.4g} bit/s/Hz"
            bar.update(task, completed=done, total=total, description=line)
            if not console.is_terminal and 10 * done // total > 10 * (done - 1) // total:
                note(line)

        yield show


def _hand_over(found: "Track", out: Path | None, as_json: bool) -> None:
    with saved_first(found, out):
        if as_json:
            print_json(found.to_dict())
        else:
            _print(found)
    note(found.source)
    for text in found.warnings:
        warn(text)
    if out:
        note(f"saved {out}")


def _print(found: "Track") -> None:
    from cobeam.results.overview import MOST_USERS_LISTED

    if len(found.schemes) == 1 and len(found.goodput) <= MOST_USERS_LISTED:
        users = zip(found.goodput, found.outage, found.target, strict=True)
        print_columns(
            ("user", "goodput", "outage", "target"),
            [
                (j, f"{rate:.4f}", f"{p:.1%}", f"{aim:.1%}")
                for j, (rate, p, aim) in enumerate(users)
            ],
        )
        say("")
    rows = found.rows()
    print_columns(list(rows[0]), [list(map(cell, row.values())) for row in rows])
    say(f"\n{found.described()}")
