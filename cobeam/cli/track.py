"""`cobeam track`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli.display import Answer, even_if_cut_short
from cobeam.cli.flags import Json, Monitor, Start, with_options, with_run_options
from cobeam.cli.output import note, print_columns, progress_bar, say
from cobeam.tracking.options import DEFAULT_ALGORITHM, Replay
from cobeam_base.formats import cell, percent
from cobeam_base.options import options_of
from scenarios.generators.registry import UrbanOptions
from scenarios.importing.options import ReadingOptions, ScenarioOptions

if TYPE_CHECKING:
    from cobeam.tracking.record import Track
    from scenarios.scenario import Scenario

_SPEED = replace(
    options_of(UrbanOptions)["speed_kmh"],
    help="A generator: how fast its users move.",
    heading=Replay.HEADING,
)


@with_run_options
@with_options("replay", Replay)
@with_options("source_keys", [_SPEED], ReadingOptions, ScenarioOptions)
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
    from cobeam.tracking.record import check_name
    from cobeam.tracking.replay import track
    from cobeam_base.files import check_writable
    from scenarios.opening import refuse_input

    if out:
        check_name(out)
        refuse_input(check_writable(out), [*source, *filter(None, [start])])

    def produce() -> "Track":
        with progress_bar(every_s=5) as show_line:

            def show(so_far: "Track", _: "Scenario") -> None:
                done, total = len(so_far.time_s), so_far.instants
                line = f"instant {done} of {total}: utility {so_far.utility:.4g} bit/s/Hz"
                show_line(line, done, total)

            given = source_keys | replay | options
            return track(source, algorithms, start=start, progress=show, monitor=monitor, **given)

    def hand_over(found: "Track") -> None:
        note(found.source)
        answer = Answer(found.save, found.to_dict, partial(_print, found), found.warnings)
        answer.hand_over(out, as_json)

    even_if_cut_short(produce, hand_over)


def _print(found: "Track") -> None:
    from cobeam.results.overview import MOST_USERS_LISTED

    if len(found.schemes) == 1 and len(found.goodput) <= MOST_USERS_LISTED:
        users = zip(found.goodput, found.outage, found.target, strict=True)
        print_columns(
            ("user", "goodput", "outage", "target"),
            [
                (j, f"{rate:.4f}", percent(p), percent(aim))
                for j, (rate, p, aim) in enumerate(users)
            ],
        )
        say("")
    rows = found.rows()
    print_columns(list(rows[0]), [list(map(cell, row.values())) for row in rows])
    say(f"\n{found.described()}")
