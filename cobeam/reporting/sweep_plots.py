"""A sweep's means and distributions, with a panel for each grid point that a plot leaves free."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import style
from cobeam.reporting.parts import Unavailable
from cobeam.reporting.style import Chart
from cobeam.studies.results import Sweep

MOST_PANELS = 12
_MEAN = "Mean utility (bit/s/Hz)"
_BANDS = "Bands and bars are 95% confidence intervals of the mean."
_BUDGETS = {
    "values": "Budget of values (real numbers)",
    "bytes": "Budget of traffic (bytes)",
    "hops": "Budget of hops in sequence",
    "seconds": "Budget of simulated time (s)",
}

Frame = Any  # a pandas DataFrame
Look = dict[str, Any]
Draw = Callable[[Axes, Frame, Look], None]  # draws one method's rows in one panel


def _panels(
    sweep: Sweep, rows: Frame, free: Sequence[str], labels: tuple[str, str], draw: Draw, text: str
) -> Chart:
    if rows.empty:
        raise Unavailable("no draw of this sweep has given an answer yet.")
    free = [name for name in free if rows[name].nunique() > 1]
    groups = list(rows.groupby(free, sort=False)) if free else [((), rows)]
    count = min(len(groups), MOST_PANELS)
    columns = 2 if count == 4 else min(count, 3)
    lines = math.ceil(count / columns)
    figure = style.chart() if count == 1 else style.chart(0.4 + 1.9 * lines, style.PAGE_INCHES)
    for place, (point, panel) in enumerate(groups[:count]):
        axes = figure.add_subplot(lines, columns, place + 1)
        for name, own in panel.groupby("algorithm", sort=False):
            look = style.series(sweep.algorithms.index(name))
            draw(axes, own, look | {"label": style.literal(name)})
        pairs = [style.literal(f"{axis} = {at}") for axis, at in zip(free, point, strict=True)]
        axes.set_title(("\n" if len("".join(pairs)) > 30 else ", ").join(pairs))
        axes.set_xlabel(labels[0] if place + columns >= count else "")
        axes.set_ylabel("" if place % columns else labels[1])
        axes.grid()
    style.legend_below(figure, *figure.axes)
    figure.caption = text
    if len(groups) > count:
        figure.caption += f" These are the first {count} of {len(groups)} grid points."
    return figure


def against(sweep: Sweep, summary: Frame, axis: str) -> Chart:
    """The mean utility along one axis of the grid, which may be `algorithm`."""
    levels = list(dict.fromkeys(summary[axis]))
    numeric = len(levels) > 1 and not isinstance(levels[0], str)
    names = [style.literal(level) for level in levels]
    tilt: Any = {"rotation": 30, "ha": "right"} if len("".join(names)) > 24 else {}

    def along_numbers(axes: Axes, rows: Frame, look: Look) -> None:
        rows = rows.sort_values(axis)
        style.draw_band(axes, rows[axis], rows, look)
        if min(levels) > 0 and max(levels) >= 100 * min(levels):
            axes.set_xscale("log")
        elif all(isinstance(level, int) for level in levels):
            style.whole_ticks(axes.xaxis)

    def along_names(axes: Axes, rows: Frame, look: Look) -> None:
        index = sweep.algorithms.index(rows.algorithm.iloc[0])
        shift = 0.6 * ((index + 0.5) / len(sweep.algorithms) - 0.5) * (axis != "algorithm")
        x = [levels.index(level) + shift for level in rows[axis]]
        look = look | {"linestyle": ""}
        axes.errorbar(x, rows.utility, rows.ci_high - rows.utility, capsize=2, **look)
        axes.set_xticks(range(len(levels)), names, **tilt)
        axes.set_xlim(-0.5, len(levels) - 0.5)

    return _panels(
        sweep,
        summary if summary.utility.notna().any() else summary[:0],
        [other for other in sweep.axes if other != axis],
        (style.literal(style.axis_label(axis)), _MEAN),
        along_numbers if numeric else along_names,
        f"Means over the draws that did not fail. {_BANDS}",
    )


def mean_history(histories: Sequence[np.ndarray]) -> np.ndarray:
    """The mean by round. A draw that has stopped keeps its last value, or the mean would jump."""
    total = np.zeros(max(map(len, histories)))
    for history in histories:
        total[: len(history)] += history
        total[len(history) :] += history[-1]
    return total / len(histories)


def convergence(sweep: Sweep) -> Chart:
    def draw(axes: Axes, rows: Frame, look: Look) -> None:
        mean = mean_history(list(rows.history))
        axes.plot(mean, markevery=1 + len(mean) // 6, **look)
        style.whole_ticks(axes.xaxis)

    table = sweep.table
    rows = table[table.history.map(len) > 0]
    text = "A draw that has stopped keeps its last utility. Rounds differ in cost between methods."
    if estimated := ", ".join(rows.algorithm[rows.history_is_estimate.astype(bool)].unique()):
        text += f" The line is a running estimate for {estimated}."
    return _panels(sweep, rows, sweep.axes, ("Round", _MEAN), draw, text)


def rates(sweep: Sweep) -> Chart:
    def draw(axes: Axes, rows: Frame, look: Look) -> None:
        axes.plot(rows.rate, rows.percentile, markevery=(rows.percentile == 5).tolist(), **look)
        axes.set_ylim(0, 102)

    text = "The rates of all users in all draws. Markers are at the 5th percentile."
    labels = (style.RATE, style.USERS_BELOW)
    return _panels(sweep, sweep.rate_distribution(), sweep.axes, labels, draw, text)


def at_budgets(sweep: Sweep, budgets: Frame, cost: str) -> Chart:
    rows = budgets[(budgets.cost == cost) & budgets.utility.notna()] if len(budgets) else budgets
    if rows.empty:
        raise Unavailable(
            "the sweep has no utility at a budget of this cost. A study counts every cost with "
            "count_traffic = true; if it lists budgets under [compare], add this one."
        )

    def draw(axes: Axes, own: Frame, look: Look) -> None:
        own = own.sort_values("budget")
        style.draw_band(axes, own.budget, own, look)
        style.cost_axis(axes, rows.budget.to_numpy(float))

    text = f"A line begins at the first budget within which every draw has an answer. {_BANDS}"
    if estimated := ", ".join(rows.algorithm[rows.estimated].unique()):
        text += f" Until a draw ends, its utility is an estimate for {estimated}."
    return _panels(sweep, rows, sweep.axes, (_BUDGETS[cost], _MEAN), draw, text)
