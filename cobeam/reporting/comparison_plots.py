"""Several schemes on one scenario: what utility each gets for its traffic and its time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import parts, style
from cobeam.reporting.style import Chart
from cobeam.results.result import Result

Schemes = Mapping[str, Result]
_TRAFFIC = {"values": "Values sent (real numbers)", "bytes": "Traffic (bytes)"}


def against(schemes: Schemes, cost: str) -> Chart:
    """Utility against `values`, `bytes` or `seconds`."""
    figure = side_by_side(schemes, [cost])
    figure.caption = (
        "A line follows an iterative scheme round by round. A marker is a scheme's final utility "
        "at its whole cost."
    )
    if figure.axes[0].get_xscale() == "symlog":
        figure.caption += " The axis is logarithmic, but for its first step from 0."
    if any(result.history_is_estimate for result in schemes.values()):
        figure.caption += " A line marked † is a running estimate; its marker is exact."
    if not all(map(parts.has_traffic, schemes.values())):
        figure.caption += " Beams made elsewhere have no known cost, and show as a level line."
    return figure


def side_by_side(schemes: Schemes, costs: Sequence[str]) -> Chart:
    figure = style.chart(width=style.PAGE_INCHES if len(costs) > 1 else style.COLUMN_INCHES)
    grid = figure.subplots(1, len(costs), sharey=True, squeeze=False).ravel()
    for axes, cost in zip(grid, costs, strict=True):
        spent = [_course(axes, *scheme, cost, n) for n, scheme in enumerate(schemes.items())]
        style.cost_axis(axes, np.concatenate(spent))
        axes.set_xlabel(_TRAFFIC.get(cost) or _time_label(schemes))
        axes.grid()
    grid[0].set_ylabel(style.UTILITY)
    style.legend_below(figure, grid[0])
    return figure


def _time_label(schemes: Schemes) -> str:
    simulated = {one.seconds.simulated for one in schemes.values() if parts.has_traffic(one)}
    if len(simulated) > 1:
        return "Time, simulated for some (s)"
    return "Simulated time (s)" if True in simulated else "Time (s)"


def _label(name: str, result: Result) -> str:
    return style.literal(name) + " †" * result.history_is_estimate


def _course(axes: Axes, name: str, result: Result, cost: str, index: int) -> np.ndarray:
    """Draw one scheme, and return the costs that it spans."""
    look, label = style.series(index), _label(name, result)
    if not parts.has_traffic(result):
        axes.axhline(result.utility, label=label, color=look["color"], ls=look["linestyle"])
        return np.empty(0)
    spent, utility = np.array([parts.total_cost(result, cost)]), np.array([result.utility])
    if (running := parts.running_cost(result, cost)) is None:
        look |= {"linestyle": "", "markerfacecolor": "none", "markersize": 6, "zorder": 3}
    else:
        spent, utility = np.r_[running, spent], np.r_[result.history, utility]
        look |= {"markersize": 5}
    axes.plot(spent, utility, markevery=[len(spent) - 1], label=label, **look)
    return spent


def convergence(schemes: Schemes) -> Chart:
    figure, axes = style.gridded("Round", style.UTILITY)
    for index, (name, result) in enumerate(schemes.items()):
        every = 1 + len(result.history) // 8
        axes.plot(
            result.history, markevery=every, label=_label(name, result), **style.series(index)
        )
    style.whole_ticks(axes.xaxis)
    style.legend_below(figure, axes)
    figure.caption = (
        "Rounds differ in cost from scheme to scheme. Those of a centralised scheme are "
        "iterations of a local solve."
    )
    return figure


def rates(schemes: Schemes) -> Chart:
    figure, axes = style.gridded("", "")
    for index, (name, result) in enumerate(schemes.items()):
        style.draw_distribution(axes, result.rates, style.literal(name), style.series(index))
    style.legend_below(figure, axes)
    figure.caption = "The distribution of the promised rates. Markers are at the 5th percentile."
    return figure
