"""`cobeam report`, `plot` and `table`: a page of plots, or one figure or table for a paper."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note, say, warn
from cobeam.options import METRICS, Choice, Figure
from cobeam_base.options import Options, option

SOURCE = argument(..., "A saved result or comparison, or a sweep's folder.")
SCENARIO = flag(None, "The run's scenario. Its positions give the map.", "FILE")


def report(
    source: Path = SOURCE,
    out: Path | None = flag(None, "Default: SOURCE with .html, or report.html in a sweep.", "FILE"),
    scenario: Path | None = SCENARIO,
    figures: Path | None = flag(None, "Also save every plot as PDF and PNG.", "DIR"),
) -> None:
    """Turn a result, a comparison or a sweep into one self-contained page of plots."""
    from cobeam.reporting import api

    beside = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    note(f"saved {api.report(source, out or beside, scenario=scenario, figures=figures)}")
    if figures:
        note(f"saved the figures in {figures}")


@dataclass(frozen=True)
class Table(Options):
    HEADING = "Table"

    kind: str = option("metrics", "Or in full: summary, paired, budgets or target.", "KIND")
    metric: list[str] = option([], f"What the columns show: {METRICS}.", "A,B")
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
    scenario: Path | None = SCENARIO,
) -> None:
    """Draw one plot of a sweep, a comparison or a result, to put in a paper."""
    from cobeam.reporting import api
    from cobeam.studies.results import Sweep
    from cobeam_base.files import write_atomic

    form, loaded = api.picture_form(out), api.load_source(source)
    if "methods" in options:
        options["methods"] = _split(options["methods"], api.methods_of(loaded))
    figure = api.plot(loaded, kind, scenario, **options)
    write_atomic(out, figure.encoded(form))
    of_sweep = loaded.only(options.get("methods")).warnings if isinstance(loaded, Sweep) else []
    for text in dict.fromkeys([*figure.notes, *of_sweep]):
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
    options["methods"] = _split(options.get("methods", sweep.algorithms), sweep.algorithms)
    text = sweep.latex(_split(options.pop("metric", ["utility"]), []), **options)
    for caveat in sweep.only(options["methods"]).warnings:
        warn(caveat)
    if out is None:
        say(text.rstrip())
    else:
        write_atomic(out, text)
        note(f"saved {out}")


def _split(given: list[str], known: list[str]) -> list[str]:
    """At commas, unless the whole is a name: a variant may be called "pricing, 8 starts"."""
    lists = ([text] if text in known else text.split(",") for text in given)
    return [name.strip() for names in lists for name in names]
