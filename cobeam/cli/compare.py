"""`cobeam compare`."""

import contextlib
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli import display
from cobeam.cli.options import InProcess, Json, Start, with_run_options
from cobeam.cli.output import note, print_columns, print_json, say, warn
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import check_writable

if TYPE_CHECKING:
    from cobeam.results.comparison import Comparison

_IN_FOOTNOTES = ("simulated", "crowded", "break_even_round", "stop", "note")


@with_run_options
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
    as_json: Json = False,
    options: dict[str, Any],
) -> None:
    """Run several schemes on one scenario, and tabulate rate, traffic and time."""
    from cobeam.reporting.api import picture_form
    from cobeam.results import comparison as comparing

    if out:
        comparing.format_of(check_writable(out))
    if plot:
        picture_form(plot)
    display.check_outputs(None, trace)
    if files and (len(files) > 1 or files[0].suffix.lower() == ".json"):
        if algorithms or options or start or trace or in_process:
            raise InputError("saved results are only tabulated. Drop the options of a run.")
        _hand_over(_saved(files), out, None, plot, as_json)
        return
    scenario = files[0] if files else None
    network = display.open_scenario(scenario)
    display.spare_inputs([out], scenario)
    table, progress = comparing.Comparison(), display.LiveProgress()
    names = comparing.DEFAULT_ALGORITHMS if algorithms is None else algorithms
    chosen = options | {"trace": trace is not None}
    try:
        with contextlib.closing(progress), contextlib.redirect_stdout(sys.stderr):
            failures = comparing.fill(table, network, names, start, in_process, chosen, progress)
    finally:
        if table.results or table.skipped:
            _hand_over(table, out, trace, plot, as_json)
    if failures:
        raise RunError(f"{failures} of the schemes failed; their rows say why.")


def _saved(files: list[Path]) -> "Comparison":
    """Saved results. If a scenario comes before them, they must be results of it."""
    from cobeam.results.comparison import load_comparison
    from cobeam.results.result import read_document

    digest = None
    if files[0].suffix.lower() != ".json":
        try:
            read_document(files[0])
        except InputError:
            digest, files = display.open_scenario(files[0]).digest, files[1:]
    table = load_comparison(*files)
    if digest and any(result.scenario != digest for result in table.results):
        raise InputError(f"{files[0]} is a result of another scenario. Run it on this one.")
    if any(not result.scenario for result in table.results):
        warn("these results do not name their scenario, so nothing shows that they share one.")
    return table


def _hand_over(
    table: "Comparison", out: Path | None, trace: Path | None, plot: Path | None, as_json: bool
) -> None:
    from cobeam.reporting.api import save_comparison_plot
    from cobeam.results.comparison_rows import shared
    from cobeam.results.tracing import save_trace

    schemes = dict(zip(table.labels, table.results, strict=True))
    try:
        if out:
            table.save(out)
        if trace:
            for label, result in schemes.items():
                name = re.sub(r", |[\W_]", "-", label)
                save_trace(result, trace.with_stem(f"{trace.stem}-{name}"))
    finally:
        if as_json:
            print_json(table.to_list())
        else:
            _print(table.rows())
    for text in shared({label: result.warnings for label, result in schemes.items()}):
        if as_json or "solved at once" not in text:  # the table has a star for that
            warn(text)
    if out:
        note(f"saved {out}")
    if plot and table.results:
        save_comparison_plot(table, plot)
        note(f"saved {plot}")


def _print(rows: list[dict[str, Any]]) -> None:
    from cobeam.results.comparison_rows import COLUMNS

    ran = [row for row in rows if row["utility"] is not None]
    shown = {key: column for key, column in COLUMNS.items() if key not in _IN_FOOTNOTES}
    lines = []
    for row in ran:
        cells = ["–" if row[k] is None else format(row[k], spec) for k, (_, spec) in shown.items()]
        lines.append([*cells, "(simulated)" if row["simulated"] else "*" if row["crowded"] else ""])
    print_columns([*(heading for heading, _ in shown.values()), ""], lines)
    for row in rows[len(ran) :]:
        say(f"{row['scheme']} did not run: {row['note']}")
    say("\nRates are in bit/s/Hz. TCP/IP is an estimate: 52 bytes a packet, and no ACKs.")
    if any(row["crowded"] for row in ran):
        say("* Its solves outnumbered the cores, so its time is overstated.")
    for row in ran:
        if row["stop"] != "converged":
            say(f"{row['scheme']} did not converge: {row['stop']}.")
        if row["break_even_round"] is not None:
            say(
                f"{row['scheme']} stops being cheaper than central, in values, at round "
                f"{row['break_even_round']}; it ran {row['rounds']}."
            )
