"""`cobeam compare`."""

import shutil
import sys
import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli import display
from cobeam.cli.flags import InProcess, Json, Start, with_options, with_run_options
from cobeam.cli.output import note, print_columns, say, warn
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import check_writable
from cobeam_base.formats import number
from protocol.runtime.system import until_saved
from protocol.settings import OPTIONS
from scenarios.importing.options import ReadingOptions

if TYPE_CHECKING:
    from cobeam.comparing.comparison import Comparison


@with_options("reading", ReadingOptions)
@with_run_options
@until_saved()
def compare(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SCENARIO | RESULT...]",
            help="A scenario to run the schemes on, or saved results to tabulate. "
            "Without either, a bundled four-cell example.",
            show_default=False,
        ),
    ] = None,
    *,
    algorithms: Annotated[
        str | None,
        typer.Option(
            "--algorithms",
            "--algorithm",
            metavar="A,B,C",
            help="Any that run takes, your own file.py:Name included.",
            show_default="the built-in schemes",
        ),
    ] = None,
    start: Start = None,
    in_process: InProcess = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the results as .json, or the table as .csv."),
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each scheme's messages to FILE-SCHEME."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Plot utility against traffic and time: .pdf, .png, .svg."
        ),
    ] = None,
    samples: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Rank by what is delivered on these held-out channels. May repeat."
        ),
    ] = None,
    details: Annotated[bool, typer.Option("--details", help="Show every column.")] = False,
    as_json: Json = False,
    reading: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Run several schemes on one scenario, and say which to pick."""
    from cobeam.checking.verification import samples_for
    from cobeam.comparing import comparison as comparing
    from cobeam.reporting.api import picture_form

    if out:
        comparing.format_of(check_writable(out))
    if plot:
        picture_form(plot)
    display.check_outputs(None, trace)
    if files and (len(files) > 1 or files[0].suffix.lower() == ".json"):
        if algorithms or options.keys() - {"bandwidth_mhz"} or start or trace or in_process:
            raise InputError("saved results are only tabulated. Drop the options of a run.")
        table = _saved(files, options, samples or None, reading)
        _hand_over(table, out, plot, as_json, details)
        return
    scenario = files[0] if files else None
    network = display.open_scenario(scenario)
    display.spare_inputs([out], scenario, *(samples or ()))
    channels = samples_for(network, samples or None, reading)
    table = comparing.Comparison()
    names = comparing.DEFAULT_ALGORITHMS if algorithms is None else algorithms
    chosen = options | {"trace": trace is not None}
    try:
        with display.run_progress() as progress:
            failures = comparing.run_schemes(
                table, network, names, start, in_process, chosen, progress, trace
            )
        comparing.measure(table, network, channels)
    finally:
        if table.results or table.skipped:
            _hand_over(table, out, plot, as_json, details)
    if failures:
        raise RunError(f"{failures} of the schemes failed; their rows say why.")


def _saved(
    files: list[Path], options: dict[str, Any], samples: list[Path] | None, reading: dict[str, Any]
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


def _hand_over(
    table: "Comparison",
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    details: bool,
) -> None:
    from cobeam.comparing.decision import warnings
    from cobeam.reporting.api import save_comparison_plot

    schemes = dict(zip(table.labels, table.results, strict=True))
    print_text = partial(_print, table, details)
    display.Answer(table.save, table.to_list, print_text, warnings(schemes)).hand_over(out, as_json)
    if plot and table.results:
        save_comparison_plot(table, plot)
        note(f"saved {plot}")


def _print(table: "Comparison", details: bool) -> None:
    from cobeam.comparing.comparison import decision_of
    from cobeam.comparing.decision import not_run

    decision = decision_of(table)
    _say_wrapped([*decision.answer(), ""])
    if decision.rows:
        lines = decision.table()
        print_columns(
            list(lines[0]),
            [
                [name, *(number(value, 3) for value in figures)]
                for name, *figures in map(dict.values, lines)
            ],
        )
        say("")
    if decision.rows and details:
        _print_details(decision.rows)
    _say_wrapped(decision.footnotes())
    _say_wrapped(not_run(table.skipped))


def _print_details(rows: list[dict[str, Any]]) -> None:
    """Every column that has a value, with rates in bit/s/Hz, and a scheme to each column."""
    from cobeam.comparing.decision import COLUMNS

    head, *lines = (
        [heading, *("–" if row[key] is None else format(row[key], spec) for row in rows)]
        for key, (heading, spec) in COLUMNS.items()
        if key != "note" and any(row[key] is not None for row in rows)
    )
    print_columns(head, lines)
    say("\nThe rates just above are in bit/s/Hz.")


def _say_wrapped(paragraphs: list[str]) -> None:
    """Wrapped on a terminal only, so that a script finds each sentence on one line."""
    width = min(shutil.get_terminal_size().columns, 100)
    for text in paragraphs:
        say(textwrap.fill(text, width, break_on_hyphens=False) if sys.stdout.isatty() else text)
