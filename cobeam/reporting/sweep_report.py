"""The report of a sweep: its means and distributions.

A plot has a panel for each grid point that it leaves free.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import style
from cobeam.reporting.page import SIMULATED_CLOCK, Plot, Report, Row
from cobeam.reporting.style import Chart, Look, Unavailable, looks
from cobeam.studies.results import Sweep
from cobeam.studies.selection import Selection
from cobeam.studies.statistics import METRICS, metric_of, why_absent
from cobeam_base.caveats import BASES

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_ROWS = 500
MOST_PANELS = 12
_PANEL_INCHES = 2.3  # the least width at which one is legible
_HEADINGS = {
    "ci_low": "95% from",
    "ci_high": "95% to",
    "rate_p5": "5th percentile rate",
    "baseline_failed": "baseline failed",
    "baseline_unfinished": "baseline unfinished",
}

Draw = Callable[[Axes, "DataFrame", Look], None]
"""Draws one method's rows in one panel."""


@dataclass(frozen=True)
class SweepChoice:
    """What the user chose to see of a sweep."""

    sweep: Sweep
    selection: Selection
    metric: str
    bands: bool

    @cached_property
    def shown(self) -> Sweep:
        return self.sweep.only(self.selection.methods)

    @cached_property
    def budgets(self) -> DataFrame:
        return self.shown.at_budgets()

    @property
    def about_bands(self) -> str:
        return " Bands and bars are 95% confidence intervals." if self.bands else ""


def report(choice: SweepChoice) -> Report:
    plots = {
        axis: Plot(f"Utility against {axis}", partial(_against, choice, axis))
        for axis in choice.sweep.axes or ["algorithm"]
    }
    first = next(iter(plots))
    on_truth = ["delivered", "true_outage"] if choice.shown.has_estimates else []
    for name in on_truth + choice.sweep.metrics:
        draw = partial(_against, replace(choice, metric=name), first)
        plots.setdefault(name, Plot(f"{metric_of(name).label} against {first}", draw))
    plots["convergence"] = Plot("Mean convergence", partial(_convergence, choice))
    plots["rates"] = Plot("Users' rates", partial(_rates, choice))
    for kind in ("values", "bytes", "hops", "time", "wire_bytes"):
        draw = partial(_at_budgets, choice, "seconds" if kind == "time" else kind)
        plots.setdefault(kind, Plot(f"Utility at equal {kind}", draw))
    return Report("sweep.html", plots, partial(_variables, choice))


def _variables(choice: SweepChoice) -> Row:
    sweep, summary = choice.sweep, choice.sweep.summary()
    return {
        "title": sweep.study.get("name") or f"Sweep {sweep.folder.resolve().name}",
        "caveats": sweep.warnings + ([SIMULATED_CLOCK] if summary.seconds.notna().any() else []),
        "sweep": sweep,
        "basis": BASES[sweep.basis],
        "summary": summary,
        "budgets": choice.budgets,
        "headings": _HEADINGS,
        "most_rows": MOST_ROWS,
    }


def _panels(
    choice: SweepChoice,
    figure: Chart,
    rows: DataFrame,
    along: str | None,
    labels: tuple[str, str],
    draw: Draw,
    why: str,
) -> list[Axes]:
    """`rows` can all be drawn. A chosen method that has none in a panel is left out for `why`."""
    chosen, rows = choice.selection, choice.selection.rows(rows)
    if rows.empty:
        raise Unavailable(f"no method here can be drawn, as {why}.")
    free = [axis for axis, levels in chosen.levels.items() if axis != along and len(levels) > 1]
    groups = list(rows.groupby(free, sort=False)) if free else [((), rows)]
    count = min(len(groups), MOST_PANELS)
    width = figure.width or (style.COLUMN_INCHES if count == 1 else style.PAGE_INCHES)
    columns = min(2 if count == 4 else 3, count, max(1, int(width / _PANEL_INCHES)))
    height = style.HEIGHT_INCHES if count == 1 else 0.4 + 1.9 * math.ceil(count / columns)
    grid = figure.panels(count, columns, height, width)
    fixed, absences = looks(choice.sweep.algorithms), dict.fromkeys(chosen.methods, 0)
    for place, (axes, (point, panel)) in enumerate(zip(grid, groups, strict=False)):
        for name in chosen.methods:
            if len(own := panel[panel.algorithm == name]):
                draw(axes, own, fixed[name] | {"label": figure.label_of(name)})
            else:
                absences[name] += 1
        pairs = [
            style.literal(f"{chosen.axis_label(axis)} = {chosen.label(level)}")
            for axis, level in zip(free, point, strict=True)
        ]
        axes.set_title(("\n" if len("".join(pairs)) > 30 else ", ").join(pairs))
        axes.set_xlabel(style.literal(labels[0], None) if place + columns >= count else "")
        axes.set_ylabel("" if place % columns else style.literal(labels[1], None))
        axes.grid(True)
    left_out = [
        chosen.label(name) + ("" if absent == count else " (of some panels)")
        for name, absent in absences.items()
        if absent
    ]
    if left_out:
        figure.say(f"Left out, as {why}: {', '.join(left_out)}.")
    for caveat in choice.shown.on_terms([choice.metric], chosen.label):
        figure.say(caveat.text)
    if (points := math.prod(len(chosen.levels[axis]) for axis in free)) > count:
        figure.say(f"These are {count} of {points} panels.")
    return grid


def _against(choice: SweepChoice, axis: str, figure: Chart) -> None:
    """The chosen metric along one axis of the grid, which may be `algorithm`."""
    chosen, rows = choice.selection, choice.shown.metric(choice.metric)
    levels: list[Any] = chosen.methods if axis == "algorithm" else chosen.levels[axis]
    numeric = len(levels) > 1 and not isinstance(levels[0], str)
    names = [style.literal(chosen.label(level)) for level in levels]
    tilt: Any = {"rotation": 30, "ha": "right"} if len("".join(names)) > 24 else {}

    def along_numbers(axes: Axes, own: DataFrame, look: Look) -> None:
        own = own.set_index(axis).reindex(sorted(levels))  # a point with no value breaks the line
        style.draw_band(axes, own.index, own.value, own if choice.bands else None, look)
        whole = all(isinstance(level, int) for level in levels)
        if _spans_decades(levels) or (_doubles(levels) and not axis.endswith(("_db", "_dbm"))):
            axes.set_xscale("log")
        elif whole:
            style.whole_ticks(axes.xaxis)
        if len(levels) <= 8 and (whole or _doubles(levels)):
            axes.set_xticks(levels, [chosen.label(level) for level in levels])
            axes.set_xticks([], minor=True)

    def along_names(axes: Axes, own: DataFrame, look: Look) -> None:
        place = (chosen.methods.index(own.algorithm.iloc[0]) + 0.5) / len(chosen.methods)
        shift = 0 if axis == "algorithm" else 0.6 * (place - 0.5)
        x = [levels.index(level) + shift for level in own[axis]]
        axes.plot(x, own.value, **look)[0].set_linestyle("")
        if choice.bands:
            axes.vlines(x, own.ci_low, own.ci_high, color=look["color"], linewidth=0.8)
        axes.set_xticks(range(len(levels)), names, **tilt)
        axes.set_xlim(-0.5, len(levels) - 0.5)

    metric = metric_of(choice.metric)
    why = "this cost was not counted" if metric.is_cost else "no draw gives this metric"
    if rows.value.isna().all():
        raise Unavailable(f"this sweep has no {choice.metric}. {why_absent(choice.metric)}")
    labels = chosen.axis_label(axis), chosen.metric_label(choice.metric)
    draw = along_numbers if numeric else along_names
    grid = _panels(choice, figure, rows[rows.value.notna()], axis, labels, draw, why)
    if _spans_decades(chosen.rows(rows).value.dropna().tolist()):
        for axes in grid:
            axes.set_yscale("log")
    figure.caption += f" Over the draws that all these methods answered.{choice.about_bands}"


def _spans_decades(numbers: Sequence[float]) -> bool:
    return min(numbers) > 0 and max(numbers) > 30 * min(numbers)


def _doubles(levels: Sequence[float]) -> bool:
    """Whether each level is at least twice the last, over a decade: 4, 16 and 64."""
    ordered = np.sort(levels)
    rises = len(ordered) > 2 and (ordered[1:] >= 2 * ordered[:-1]).all()
    return bool(rises and 0 < 10 * ordered[0] <= ordered[-1])


def mean_history(histories: Sequence[np.ndarray]) -> np.ndarray:
    """The mean by round. A draw that has stopped keeps its last value, or the mean would jump."""
    rounds = max(map(len, histories))
    return np.mean([np.pad(one, (0, rounds - len(one)), "edge") for one in histories], axis=0)


def _convergence(choice: SweepChoice, figure: Chart) -> None:
    def draw(axes: Axes, own: DataFrame, look: Look) -> None:
        mean = mean_history(list(own.history))
        axes.plot(mean, markevery=1 + len(mean) // 6, **look)
        style.whole_ticks(axes.xaxis)

    table = choice.selection.rows(choice.shown.table)
    rows, point = table[table.history.map(len) > 0].assign(whole=0), ["whole", *choice.sweep.axes]
    answers = rows.groupby([*point, "draw"]).algorithm.transform("size")
    rows = rows[answers == rows.groupby(point).algorithm.transform("nunique")]  # the shared draws
    labels = "Round", choice.selection.metric_label("utility")
    _panels(choice, figure, rows, None, labels, draw, "no draw has an answer")
    figure.caption += (
        " A draw that has stopped keeps its last utility. Rounds differ in cost between methods."
    )
    if estimated := ", ".join(rows.algorithm[rows.history_is_estimate.astype(bool)].unique()):
        figure.caption += f" The line is a running estimate for {estimated}."


def _rates(choice: SweepChoice, figure: Chart) -> None:
    def draw(axes: Axes, own: DataFrame, look: Look) -> None:
        axes.plot(own.rate, own.percentile, markevery=(own.percentile == 5).tolist(), **look)
        axes.set_ylim(0, 102)

    rows, labels = choice.shown.rate_distribution(), (style.RATE, style.USERS_BELOW)
    _panels(choice, figure, rows, None, labels, draw, "no draw has users' rates")
    figure.caption += " The rates of all users in all draws. Markers are at the 5th percentile."


def _at_budgets(choice: SweepChoice, cost: str, figure: Chart) -> None:
    budgets = choice.budgets
    rows = budgets[(budgets.cost == cost) & budgets.utility.notna()] if len(budgets) else budgets
    if rows.empty:
        raise Unavailable(
            "the sweep has no utility at a budget of this cost. A study counts every cost with "
            "count_traffic = true; if it lists budgets under [compare], add this one."
        )

    def draw(axes: Axes, own: DataFrame, look: Look) -> None:
        own = own.sort_values("budget")
        style.draw_band(axes, own.budget, own.utility, own if choice.bands else None, look)
        style.cost_axis(axes, rows.budget.to_numpy(float))

    budget = choice.selection.labels.get(cost, f"Budget of {METRICS[cost].label.lower()}")
    labels = budget, choice.selection.metric_label("utility")
    why = "this cost was not counted, or no budget is enough"
    _panels(choice, figure, rows, None, labels, draw, why)
    figure.caption += " A line begins at the first budget within which every draw has an answer."
    figure.caption += choice.about_bands
    if estimated := ", ".join(choice.selection.rows(rows[rows.estimated]).algorithm.unique()):
        figure.caption += f" Until a draw ends, its utility is an estimate for {estimated}."
