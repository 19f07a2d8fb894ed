"""`cobeam.plot` and `cobeam.report`. Matplotlib loads only when one of them is called."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from cobeam.comparing.comparison import Comparison, load_comparison
from cobeam.options import Choice, Figure
from cobeam.results.result import Result, from_dict, read_document
from cobeam.studies.results import Sweep, load_sweep
from cobeam.studies.selection import Methods, Selection, check_labels
from cobeam.studies.statistics import metric_name
from cobeam.studies.store import MANIFEST
from cobeam.tracking import record as tracks
from cobeam_base import records
from cobeam_base.errors import InputError, require
from cobeam_base.files import check_writable, output_suffix, write_atomic
from cobeam_base.options import Call, takes
from scenarios.opening import as_scenario
from scenarios.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cobeam.reporting.page import Report
    from cobeam.reporting.style import Chart

PathLike = str | os.PathLike[str]
Source = Result | Comparison | Sweep | tracks.Track


@dataclass(frozen=True)
class PlotCall(Call, Choice, Figure):
    source: Source | PathLike
    kind: str | None = "convergence"
    scenario: Scenario | PathLike | None = None
    ax: Axes | None = field(default=None, kw_only=True)


@takes(PlotCall)
def plot(call: PlotCall) -> Chart:
    """One plot of a result, comparison, sweep or track, or of the path of a saved one.

    kind: for a result, convergence, rates, beams, schedule, traffic, timeline or map; for a
        comparison, summary, delay, rates, wire_bytes, time, values, bytes or convergence; for a
        sweep, the name of an axis, convergence, rates, values, bytes, wire_bytes, hops or time; for
        a track, utility, outage, offset, age, rates or traffic. None is the first.
    scenario: the run's scenario, or its file. The map needs it.
    ax: matplotlib axes of your own to draw a plot of one panel on. Their figure is then returned.

    The result is a matplotlib Figure that is not known to pyplot. Save it with `savefig`, or end
    a notebook's cell with it.

    In `convergence`, a star marks the promised utility where the history is an estimate, and a draw
    that has stopped keeps its last value. In a comparison, an iterative scheme is a line that ends
    at its whole cost, and a one-shot scheme is a hollow marker. Beam patterns are those of the
    largest slot, and a lobe on the map shows direction, not range. A schedule shows the first 120
    stations, a timeline 600 messages a panel, and a sweep 12 panels.
    """
    require("matplotlib", "plots")
    from cobeam.reporting import style

    labels = call.labels or {}
    if not isinstance(labels, Mapping):
        raise InputError("labels must be a dict, from a name to the text to show for it.")
    source = load_source(call.source)
    figure = style.Chart(None if call.width is None else style.inches(call.width), labels, call.ax)
    along = (source.axes or ["algorithm"]) if isinstance(source, Sweep) else []
    if call.panel and not along:
        raise InputError("only a sweep has panels to choose from. Leave out the panel.")
    if call.methods is not None and not along:
        source = _with_only(call.methods, source)
    plots = _report_of(source, call).plots
    kind = next(iter(plots)) if call.kind is None else call.kind
    if not isinstance(kind, str) or kind not in plots:
        raise InputError(f"there is no plot {kind!r} here. Choose {', '.join(plots)}.")
    if call.metric != "utility" and kind not in along:
        raise InputError(
            f"the plot {kind} has no choice of metric. That is for a sweep's plot along an axis"
            + (f": {', '.join(along)}." if along else ".")
        )
    with style.styled() if call.ax is None else contextlib.nullcontext():
        plots[kind].drawn_on(figure)
        _name_skipped(figure, source)
    if not along:  # a sweep's Selection has checked them, as they may also name axes and metrics
        check_labels(labels, sorted(figure.named), sorted(figure.named))
    return figure if call.ax is None else cast("Chart", call.ax.figure)


def _name_skipped(figure: Chart, source: Source) -> None:
    if isinstance(source, Comparison) and source.skipped:
        figure.say(f"Left out, as they did not run: {', '.join(source.skipped)}.")


def methods_of(source: Source) -> list[str]:
    """The names among which `methods` chooses."""
    if isinstance(source, Sweep):
        return source.algorithms
    if isinstance(source, tracks.Track):
        return [scheme.name for scheme in source.schemes]
    return source.labels if isinstance(source, Comparison) else []


def _with_only(methods: Methods, source: Source) -> Source:
    if isinstance(source, tracks.Track):
        names = Selection.of(methods_of(source), {}, methods).methods
        return replace(source, schemes=[source[name] for name in names])
    if not isinstance(source, Comparison):
        raise InputError("only a sweep, a comparison or a track has methods to choose from.")
    labels = source.labels
    places = [labels.index(name) for name in Selection.of(labels, {}, methods).methods]
    measured = [source.measured[place] for place in places] if source.measured else []
    return Comparison([source.results[place] for place in places], measured=measured)


def report(
    source: Source | PathLike,
    out: PathLike,
    *,
    scenario: Scenario | PathLike | None = None,
    figures: PathLike | None = None,
) -> Path:
    """Write the self-contained HTML page of what `plot` takes, and return its path.

    scenario: the run's scenario, or its file. Its positions add the map.
    figures: a folder that gets every plot as KIND.pdf and KIND.png.
    """
    page = check_writable(out)
    output_suffix(page, ".html", ".htm")
    folder = None if figures is None else check_writable(Path(figures, "rates.pdf")).parent
    _report_of(load_source(source), PlotCall(source, scenario=scenario)).write(page, folder)
    return page


def picture_form(path: PathLike) -> str:
    """The format of a plot's file. Call it before long work, to refuse what could not be saved."""
    form = output_suffix(check_writable(path), ".pdf", ".png", ".svg").lstrip(".")
    require("matplotlib", "plots")
    return form


def save_comparison_plot(comparison: Comparison, path: PathLike) -> None:
    """Utility against values, bytes and time, side by side across a page."""
    form = picture_form(path)
    from cobeam.reporting import comparison_report, style

    schemes = comparison.schemes
    size = "wire_bytes" if comparison_report.has_wire_bytes(schemes) else "bytes"
    with style.styled():
        figure = style.Chart()
        grid = comparison_report.side_by_side(schemes, ("values", size, "seconds"), figure)
        style.legend_below(figure, *grid)
        _name_skipped(figure, comparison)
    write_atomic(path, figure.encoded(form))


def _report_of(source: Source, call: PlotCall) -> Report:
    require("matplotlib", "plots")
    from cobeam.reporting import comparison_report, result_report, sweep_report, track_report

    if call.scenario is not None and isinstance(source, Sweep | tracks.Track):
        raise InputError("a sweep or a track has many scenarios. Leave out the scenario.")
    if isinstance(source, Sweep):
        own, levels = source.metrics, source.levels
        shown = Selection.of(source.algorithms, levels, call.methods, call.panel, call.labels, own)
        metric = metric_name(call.metric, own)
        return sweep_report.report(sweep_report.SweepChoice(source, shown, metric, call.bands))
    if isinstance(source, tracks.Track):
        return track_report.report(source)
    scenario = None if call.scenario is None else as_scenario(call.scenario)
    if isinstance(source, Result):
        return result_report.report(source, scenario)
    if isinstance(source, Comparison):
        return comparison_report.report(source, scenario)
    raise InputError(
        f"cannot plot a {type(source).__name__}. Give a result, a comparison, a sweep, a "
        "track, or the path of one."
    )


def load_source(source: Source | PathLike) -> Source:
    """What is saved at a path. Anything else comes back as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if path.is_dir() or (path.name == MANIFEST and (path.parent / "parts").is_dir()):
        return load_sweep(path)
    document = read_document(path)
    if isinstance(document, dict) and "trace_format" in document:
        raise InputError(f"{path} is only a trace. Give the result that was saved with it.")
    if isinstance(document, dict) and "track_format" in document:
        return records.from_data(tracks.TRACK, document, path)
    return load_comparison(path) if isinstance(document, list) else from_dict(document, str(path))
