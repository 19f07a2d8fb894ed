"""`cobeam report`, `plot` and `table`: a page of plots, or one figure or table for a paper."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note, say, warn
from cobeam_base import values
from cobeam_base.options import Options, option

_METRICS = (
    "utility, utility_mbps, sum_rate, rate_mean, worst_rate, a percentile such as rate_p5, jain, "
    "total_power, true_outage, delivered, a cost such as hops, or one of your own"
)
SOURCE = argument(..., "A saved result or comparison, or a sweep's folder.")


def report(
    source: Path = SOURCE,
    out: Path | None = flag(None, "Default: SOURCE with .html, or report.html in a sweep.", "FILE"),
    scenario: Path | None = flag(None, "The run's scenario. Its positions add the map.", "FILE"),
    figures: Path | None = flag(None, "Also save every plot as PDF and PNG.", "DIR"),
) -> None:
    """Turn a result, a comparison or a sweep into one self-contained page of plots."""
    from cobeam.reporting import api

    beside = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    note(f"saved {api.report(source, out or beside, scenario=scenario, figures=figures)}")
    if figures:
        note(f"saved the figures in {figures}")


@dataclass(frozen=True)
class Choice(Options):
    HEADING = "Choice"

    methods: list[str] = option([], "The methods to show, in this order.", "A,B")
    panel: list[str] = option([], "Keep only these values of an axis.", "AXIS=VALUE")
    label: list[str] = option([], "What to call a method, an axis or a metric.", "NAME=TEXT")


@dataclass(frozen=True)
class Figure(Options):
    HEADING = "Figure"

    metric: str | None = option(None, f"What a plot along an axis shows: {_METRICS}.", "NAME")
    width: str | None = option(
        None, "column, page, or a length such as 88mm, 3.5in or 252pt.", "WIDTH"
    )
    no_bands: bool = option(False, "Leave out the confidence intervals.")
    scenario: Path | None = option(None, "The run's scenario, which the map needs.", "FILE")


@dataclass(frozen=True)
class Table(Options):
    HEADING = "Table"

    kind: str = option("metrics", "Or in full: summary, paired, budgets or target.", "KIND")
    metric: list[str] = option([], f"What the columns show: {_METRICS}.", "A,B")
    digits: int = option(3, "Significant figures of a typical entry.", "N")
    intervals: bool = option(False, "Give each entry ± its 95% confidence interval.")
    least: list[str] = option([], "A metric of your own whose least is best.", "NAME")
    out: Path | None = option(None, "The .tex file to write. Default: standard output.", "FILE")


@with_options("options", Figure, Choice)
def plot(
    options: dict[str, Any],
    source: Path = SOURCE,
    out: Path = flag(..., "A .pdf, .png or .svg file.", "FILE"),
    kind: str | None = argument(None, "A sweep's axis, rates, convergence... Default: the first."),
) -> None:
    """Draw one plot of a sweep, a comparison or a result, to put in a paper."""
    from cobeam.reporting import api
    from cobeam_base.files import write_atomic

    form, loaded = api.picture_form(out), api.load_source(source)
    bands = not options.pop("no_bands", False)
    _choose(options, api.methods_of(loaded))
    figure = api.plot(loaded, kind, bands=bands, **options)
    write_atomic(out, figure.encoded(form))
    for text in [*figure.notes, *api.caveats_of(loaded, options.get("methods"))]:
        warn(text)
    note(f"saved {out}")


@with_options("options", Table, Choice)
def table(options: dict[str, Any], folder: Path = argument(..., "The folder of a sweep.")) -> None:
    """Write a LaTeX table of a sweep's methods by its settings, with the best in bold."""
    from cobeam.studies.results import load_sweep
    from cobeam_base.files import write_atomic
    from scenarios.outputs import check_output

    if out := options.pop("out", None):
        check_output(out, "table")
    sweep = load_sweep(folder)
    _choose(options, sweep.algorithms)
    text = sweep.latex(_split(options.pop("metric", ["utility"]), []), **options)
    for caveat in sweep.warnings_about(options.get("methods", sweep.algorithms)):
        warn(caveat)
    if out is None:
        say(text.rstrip())
    else:
        write_atomic(out, text)
        note(f"saved {out}")


def _choose(options: dict[str, Any], known: list[str]) -> None:
    """Turn the flags of `Choice` into the keywords of the same meaning."""
    if "methods" in options:
        options["methods"] = _split(options["methods"], known)
    options["labels"] = dict(values.pairs("--label", options.pop("label", [])))
    panel: dict[str, list[str]] = {}
    for axis, level in values.pairs("--panel", options.pop("panel", [])):
        panel.setdefault(axis, []).append(level)
    options["panel"] = panel


def _split(given: list[str], known: list[str]) -> list[str]:
    """At commas, unless the whole is a name: a variant may be called "pricing, 8 starts"."""
    lists = ([text] if text in known else text.split(",") for text in given)
    return [name.strip() for names in lists for name in names]
