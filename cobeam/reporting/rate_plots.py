"""A result's convergence, and its rates beside those of the baselines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import parts, style
from cobeam.reporting.style import Chart
from cobeam.results import overview
from cobeam.results.result import Result

MOST_BARS = 24
_INKS = {"MRT": style.GREY, "TDMA": style.RED}
_FILLS = {"MRT": "#dddddd", "TDMA": "white"}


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
    if (tdma := result.tdma_utility) is not None:
        axes.axhline(tdma, color=_INKS["TDMA"], linestyle=":", linewidth=0.9, label="TDMA")
    if len(history) == 1:
        top = max(history[0], result.utility, mrt or 0, tdma or 0)
        axes.set(xlim=(-0.5, 0.5), ylim=(0, 1.15 * top or 1))
        figure.caption += " This result has no rounds."
    elif parts.has_traffic(result) and parts.running_cost(result, "bytes") is None:
        figure.caption += " The rounds are those of a local solve, and send nothing."
    style.whole_ticks(axes.xaxis)
    style.legend_below(figure, axes)
    return figure


def _baselines(result: Result) -> dict[str, np.ndarray]:
    known = {"MRT": result.mrt_rates, "TDMA": result.tdma_rates}
    return {name: rates for name, rates in known.items() if rates is not None}


def rates(result: Result) -> Chart:
    figure, axes = style.gridded("User", style.RATE)
    name, users = style.literal(result.algorithm), len(result.rates)
    if users <= MOST_BARS:
        _bars(axes, result, name)
        figure.caption = "The rate promised to each user at its outage target."
    else:
        style.draw_distribution(axes, result.rates, name, style.series(0))
        for index, (label, baseline) in enumerate(_baselines(result).items(), 1):
            look = style.series(index) | {"color": _INKS[label]}
            style.draw_distribution(axes, baseline, label, look)
        figure.caption = (
            f"The distribution of the rates promised to the {users:,} users. "
            "Markers are at the 5th percentile."
        )
    if result.mrt_rates is None:
        figure.caption += " This result does not hold the rates of MRT."
    for label, baseline in _baselines(result).items():
        worse = np.sum(result.rates < baseline * (1 - 1e-6))
        figure.caption += f" Users who get less than under {label}: {worse:,} of {users:,}."
    if mhz := result.bandwidth_mhz:
        scale = (lambda rate: rate * mhz, lambda mbps: mbps / mhz)
        if users <= MOST_BARS:
            axes.secondary_yaxis("right", scale).set_ylabel(f"Mbit/s in {mhz:g} MHz")
        else:
            axes.secondary_xaxis("top", scale).set_xlabel(f"Mbit/s in {mhz:g} MHz")
    style.legend_below(figure, axes)
    return figure


def _bars(axes: Axes, result: Result, name: str) -> None:
    users, baselines = np.arange(len(result.rates)), _baselines(result)
    width = 0.8 / max(2, 1 + len(baselines))
    first = users - width * len(baselines) / 2
    axes.bar(first, result.rates, width, color=style.BLUE, label=name)
    for index, (label, baseline) in enumerate(baselines.items(), 1):
        look: Any = {"fc": _FILLS[label], "ec": _INKS[label], "lw": 0.5}
        axes.bar(first + index * width, baseline, width, label=label, **look)
    axes.grid(False, axis="x")
    axes.set(xlim=(-0.7, len(users) - 0.3), xticks=users[:: 1 + len(users) // 13])
    axes.set_ylim(bottom=0)
