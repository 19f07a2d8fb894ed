"""A result's convergence, and its rates beside those of MRT."""

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import parts, style
from cobeam.reporting.style import Chart
from cobeam.results import overview
from cobeam.results.result import Result

MOST_BARS = 24


def convergence(result: Result) -> Chart:
    figure, axes = style.gridded("Round", style.UTILITY)
    history, name = result.history, style.literal(result.algorithm)
    label = f"{name}, estimate" if result.history_is_estimate else name
    axes.plot(history, label=label, markevery=1 + len(history) // 30, **style.series(0))
    figure.caption = (
        f"The {overview.utility_name(result)} utility, as a weighted mean rate, at the start "
        "(round 0) and after each round."
    )
    if result.history_is_estimate or not np.isclose(history[-1], result.utility, rtol=1e-3):
        axes.plot(len(history) - 1, result.utility, "*", color=style.RED, ms=8, label="promised")
        figure.caption += " The star is the utility of the final beams, which is the promise."
    if result.history_is_estimate:
        figure.caption += " The line is only the stations' running estimate."
    if (mrt := result.mrt_utility) is not None:
        axes.axhline(mrt, color=style.GREY, linestyle="--", linewidth=0.9, label="MRT")
    if len(history) == 1:
        axes.set(xlim=(-0.5, 0.5), ylim=(0, 1.15 * max(history[0], result.utility, mrt or 0) or 1))
        figure.caption += " This result has no rounds."
    elif parts.has_traffic(result) and parts.running_cost(result, "bytes") is None:
        figure.caption += " The rounds are those of a local solve, and send nothing."
    style.whole_ticks(axes.xaxis)
    style.legend_below(figure, axes)
    return figure


def rates(result: Result) -> Chart:
    figure, axes = style.gridded("User", style.RATE)
    name = style.literal(result.algorithm)
    if len(result.rates) <= MOST_BARS:
        _bars(axes, result, name)
        figure.caption = "The rate promised to each user at its outage target."
    else:
        style.draw_distribution(axes, result.rates, name, style.series(0))
        if result.mrt_rates is not None:
            look = style.series(1) | {"color": style.GREY}
            style.draw_distribution(axes, result.mrt_rates, "MRT", look)
        figure.caption = (
            f"The distribution of the rates promised to the {len(result.rates)} users. "
            "Markers are at the 5th percentile."
        )
    if result.mrt_rates is None:
        figure.caption += " This result does not hold the rates of MRT."
    else:
        worse = np.sum(result.rates < result.mrt_rates * (1 - 1e-6))
        figure.caption += f" Users who get less than under MRT: {worse} of {len(result.rates)}."
    style.legend_below(figure, axes)
    return figure


def _bars(axes: Axes, result: Result, name: str) -> None:
    users = np.arange(len(result.rates))
    shift = 0.0 if result.mrt_rates is None else 0.2
    axes.bar(users - shift, result.rates, 0.4, color=style.BLUE, label=name)
    if result.mrt_rates is not None:
        axes.bar(
            users + shift, result.mrt_rates, 0.4, fc="#dddddd", ec=style.GREY, lw=0.5, label="MRT"
        )
    axes.grid(False, axis="x")
    axes.set(xlim=(-0.7, len(users) - 0.3), xticks=users[:: 1 + len(users) // 13])
    axes.set_ylim(bottom=0)
