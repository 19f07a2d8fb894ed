"""`cobeam track`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.cli import flags
from cobeam.cli.display import Answer, even_if_cut_short
from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note, print_columns, progress_bar, say
from cobeam.options import TRACK_ALGORITHM, Launch, Monitoring, Motion, Replay
from cobeam_base.formats import by_column, percent
from scenarios.importing.options import ReadingOptions, ScenarioOptions

if TYPE_CHECKING:
    from cobeam.tracking.record import Track
    from scenarios.scenario import Scenario

_SCHEMES = "Any that run takes. hub@10 updates every tenth instant, and hub@never never."
_OF_THE_SOURCE = Motion, ReadingOptions, ScenarioOptions


@with_options("options", Launch, Monitoring, Replay, *_OF_THE_SOURCE, flags.RUN_OPTIONS)
def track(
    source: list[Path] = argument(..., "Data with a time axis, or a .toml with moving users."),
    *,
    algorithms: str = flag(TRACK_ALGORITHM, _SCHEMES, "A,B,C", "--algorithms", "--algorithm"),
    out: Path | None = flag(None, "Save it as .json.", "FILE"),
    as_json: bool = flags.JSON,
    options: dict[str, Any],
) -> None:
    """Replay changing channels, and measure what each scheme delivers.

    Here the defaults are --utility geometric and --loading-db -30. A replay is always in
    memory, so --in-process has no effect.
    """
    from cobeam.tracking.replay import track
    from cobeam_base.files import output_suffix
    from scenarios.outputs import check_output

    if out:
        output_suffix(out, ".json")
        check_output(out, "track")

    def produce() -> "Track":
        with progress_bar(every_s=5) as show_line:

            def show(so_far: "Track", _: "Scenario") -> None:
                done, total = len(so_far.time_s), so_far.instants
                line = f"instant {done} of {total}: utility {so_far.utility:.4g} bit/s/Hz"
                show_line(line, done, total)

            return track(source, algorithms, progress=show, **options)

    def hand_over(found: "Track") -> None:
        note(found.source)
        failure = "the replay was cut short." if len(found.time_s) < found.instants else None
        answer = Answer(found.save, found.to_dict, partial(_print, found), found.warnings, failure)
        answer.hand_over(out, as_json)

    even_if_cut_short(produce, hand_over)


def _print(found: "Track") -> None:
    from cobeam.results.overview import MOST_USERS_LISTED

    if len(found.schemes) == 1 and len(found.goodput) <= MOST_USERS_LISTED:
        rates = {"user": range(len(found.goodput)), "goodput": found.goodput}
        shares = {"outage": map(percent, found.outage), "target": map(percent, found.target)}
        print_columns({**rates, **shares})
        say("")
    print_columns(by_column(found.rows()))
    say(f"\n{found.described()}")
