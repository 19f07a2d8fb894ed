"""`cobeam compare`."""

import shutil
import sys
import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.cli import display, flags
from cobeam.cli.flags import argument, flag, switch, with_options
from cobeam.cli.output import note, print_columns, say, warn
from cobeam.options import HeldOut, Launch
from cobeam.running.hosts import HostOptions, connected
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import output_suffix
from protocol.runtime.system import until_saved
from protocol.settings import OPTIONS, RADIO_OPTIONS
from scenarios.importing.options import ReadingOptions
from scenarios.outputs import check_output

if TYPE_CHECKING:
    from cobeam.comparing.comparison import Comparison
    from cobeam.comparing.decision import Decision

_FILES_HELP = "A scenario to run the schemes on, or saved results. Default: a bundled example."
_SCHEMES_HELP = "Any that run takes, your own file.py:Name included, or all. Default: the main 8."


@with_options("reading", ReadingOptions)
@with_options("options", Launch, HeldOut, flags.RUN_OPTIONS, HostOptions)
@until_saved()
def compare(
    files: list[Path] | None = argument(None, _FILES_HELP, "[SCENARIO | RESULT...]"),
    *,
    algorithms: str | None = flag(None, _SCHEMES_HELP, "A,B,C", "--algorithms", "--algorithm"),
    out: Path | None = flag(None, "Save the results as .json, or the table as .csv.", "FILE"),
    trace: Path | None = flag(None, "Write each scheme's messages to FILE-SCHEME.", "FILE"),
    plot: Path | None = flag(None, "Plot utility against its costs: .pdf, .png, .svg.", "FILE"),
    details: bool = switch("--details", "Show every column."),
    as_json: bool = flags.JSON,
    reading: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Run several schemes on one scenario, and say which to pick.

    Here --link may name several backhauls, as in --link fibre,dsl.
    """
    from cobeam.checking.verification import samples_for
    from cobeam.comparing import comparison as comparing
    from cobeam.reporting.api import picture_form

    if out:
        output_suffix(check_output(out, "comparison", files or ()), *comparing.SUFFIXES)
    if plot:
        picture_form(plot)
    samples = options.pop("samples", None)
    if files and (len(files) > 1 or files[0].suffix.lower() == ".json"):
        if algorithms or options.keys() - {*RADIO_OPTIONS} or trace:
            raise InputError("saved results are only tabulated. Drop the options of a run.")
        table = _saved(files, options, samples, reading)
        hand_over(table, out, plot, as_json, details)
        return
    scenario = files[0] if files else None
    network = display.open_scenario(scenario)
    channels = samples_for(network, samples, reading)
    table = comparing.Comparison()
    call = comparing.CompareCall.of(options | {"algorithms": algorithms, "trace": bool(trace)})
    failures = None
    try:
        with connected(call) as hosts, display.run_progress(first_round=1) as show:
            failures = comparing.run_schemes(table, network, call, show, hosts, trace)
        comparing.measure(table, network, channels)
    finally:
        if table.results or table.skipped:
            failure = None if failures == 0 and table.results else "not every scheme finished."
            hand_over(table, out, plot, as_json, details, failure)
    if failures:
        raise RunError(f"{failures} of the schemes failed; their rows say why.")
    if not table.results:
        raise RunError("no scheme could run on this scenario; their rows say why.")


def _saved(
    files: list[Path],
    options: dict[str, Any],
    samples: list[Path] | None,
    reading: dict[str, Any],
) -> "Comparison":
    """Saved results. If a scenario comes before them, they must be results of it."""
    from cobeam.checking.verification import samples_for
    from cobeam.comparing.comparison import load_comparison, measure
    from cobeam.results.exports import read_document

    scenario = None
    if files[0].suffix.lower() != ".json":
        try:
            read_document(files[0])
        except InputError:
            scenario, files = display.open_scenario(files[0]), files[1:]
    table = load_comparison(*files)
    if scenario and any(result.scenario != scenario.digest for result in table.results):
        raise InputError(f"{files[0]} is a result of another scenario. Run it on this one.")
    if any(not result.scenario for result in table.results):
        warn("these results do not name their scenario, so nothing shows that they share one.")
    for result in table.results:
        result.settings.update({name: OPTIONS[name].checked(one) for name, one in options.items()})
    if scenario:
        measure(table, scenario, samples_for(scenario, samples, reading))
    elif samples or reading:
        raise InputError("--samples needs the scenario too. Give it before the results.")
    return table


def hand_over(
    table: "Comparison",
    out: Path | None,
    plot: Path | None = None,
    as_json: bool = False,
    details: bool = False,
    failure: str | None = None,
) -> None:
    from cobeam.comparing.comparison import decision_of
    from cobeam.reporting.api import save_comparison_plot

    decision = decision_of(table)
    print_text, warned = partial(_print, decision, details), decision.warnings()
    display.Answer(table.save, table.to_list, print_text, warned, failure).hand_over(out, as_json)
    if plot and table.results:
        save_comparison_plot(table, plot)
        note(f"saved {plot}")


def _print(decision: "Decision", details: bool) -> None:
    _say_wrapped([*decision.answer(), ""])
    if decision.rows:
        print_columns(decision.table(), digits=3)
        say("")
    if decision.rows and details:
        columns = decision.every_column()
        schemes, _ = columns.pop("scheme"), columns.pop("note")
        filled = {name: column for name, column in columns.items() if set(column) != {None}}
        by_scheme = zip(*filled.values(), strict=True)
        print_columns({"": filled, **dict(zip(schemes, by_scheme, strict=True))})
        say("\nThe rates just above are in Shannon's bit/s/Hz, unless they say Mbit/s.")
    _say_wrapped([*decision.footnotes(), *decision.not_run()])


def _say_wrapped(paragraphs: list[str]) -> None:
    """Wrapped on a terminal only, so that a script finds each sentence on one line."""
    width = min(shutil.get_terminal_size().columns, 100)
    for text in paragraphs:
        say(textwrap.fill(text, width, break_on_hyphens=False) if sys.stdout.isatty() else text)
