"""Several schemes on one scenario: what utility each gets for its traffic and its time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import parts, style
from cobeam.reporting.looks import Look, looks
from cobeam.reporting.style import Chart
from cobeam.results.result import Result

Schemes = Mapping[str, Result]
_TRAFFIC = {
    "values": "Values sent (real numbers)",
    "bytes": "Payload (bytes)",
    "wire_bytes": "On the wire (bytes)",
}


def against(schemes: Schemes, cost: str) -> Chart:
    """Utility against `values`, `bytes`, `wire_bytes` or `seconds`."""
    if cost == "wire_bytes" and not has_wire_bytes(schemes):
        raise parts.Unavailable("a result is older than the count of wire bytes. Run it again.")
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


def has_wire_bytes(schemes: Schemes) -> bool:
    return all(one.traffic.wire_bytes for one in schemes.values() if parts.has_traffic(one))


def side_by_side(schemes: Schemes, costs: Sequence[str]) -> Chart:
    figure = style.chart(width=style.PAGE_INCHES if len(costs) > 1 else style.COLUMN_INCHES)
    grid = figure.subplots(1, len(costs), sharey=True, squeeze=False).ravel()
    look = looks(schemes)
    for axes, cost in zip(grid, costs, strict=True):
        spent = [_course(axes, name, schemes[name], cost, look[name]) for name in schemes]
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
    return f"{style.literal(name)} †" if result.history_is_estimate else style.literal(name)


def _course(axes: Axes, name: str, result: Result, cost: str, look: Look) -> np.ndarray:
    """Draw one scheme, and return the costs that it spans."""
    look, label = dict(look), _label(name, result)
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
    look = looks(schemes)
    for name, result in schemes.items():
        every = 1 + len(result.history) // 8
        axes.plot(result.history, markevery=every, label=_label(name, result), **look[name])
    style.whole_ticks(axes.xaxis)
    style.legend_below(figure, axes)
    figure.caption = (
        "Rounds differ in cost from scheme to scheme. Those of a centralised scheme are "
        "iterations of a local solve."
    )
    return figure


def rates(schemes: Schemes) -> Chart:
    figure, axes = style.gridded("", "")
    in_mbps = all(result.bandwidth_mhz for result in schemes.values())
    look = looks(schemes)
    for name, result in schemes.items():
        rates = result.rates_mbps if in_mbps else result.rates
        style.draw_distribution(axes, np.asarray(rates), style.literal(name), look[name])
    if in_mbps:
        axes.set_xlabel("Rate (Mbit/s)")
    style.legend_below(figure, axes)
    figure.caption = "The distribution of the promised rates. Markers are at the 5th percentile."
    return figure
