"""A result's convergence, and its rates beside those of the baselines."""

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import style
from cobeam.reporting.style import Chart, look_of
from cobeam.reporting.traffic_plots import has_traffic, running_cost
from cobeam.results import overview
from cobeam.results.result import Result

MOST_BARS = 24


def convergence(result: Result) -> Chart:
    figure, axes = style.gridded("Round", style.UTILITY)
    history, name = result.history, style.literal(result.algorithm)
    label = f"{name}, estimate" if result.history_is_estimate else name
    axes.plot(history, label=label, markevery=1 + len(history) // 30, **look_of(result.algorithm))
    figure.caption = (
        f"The {overview.utility_name(result)} utility, as a weighted mean rate, at the start "
        "(round 0) and after each round."
    )
    if result.history_is_estimate or not np.isclose(history[-1], result.utility, rtol=1e-3):
        axes.plot(len(history) - 1, result.utility, "*", color="black", ms=8, label="promised")
        figure.caption += " The star is the utility of the final beams, which is the promise."
    if result.history_is_estimate:
        figure.caption += " The line is only the stations' running estimate."
    if result.fading == "rician" and len(history) > 1:
        figure.caption += (
            " Beams are chosen on Rayleigh rates, and only the last are rated exactly."
        )
    levels = {"MRT": result.mrt_utility, "TDMA": result.tdma_utility}
    known = {baseline: level for baseline, level in levels.items() if level is not None}
    for baseline, level in known.items():
        look = look_of(baseline.lower())
        axes.axhline(level, color=look["color"], ls=look["linestyle"], lw=0.9, label=baseline)
    if len(history) == 1:
        top = max(history[0], result.utility, *known.values())
        axes.set(xlim=(-0.5, 0.5), ylim=(0, 1.15 * top or 1))
        figure.caption += " This result has no rounds."
    elif has_traffic(result) and running_cost(result, "bytes") is None:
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
        style.draw_distribution(axes, result.rates, name, look_of(result.algorithm))
        for label, baseline in _baselines(result).items():
            style.draw_distribution(axes, baseline, label, look_of(label.lower()))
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
    axes.bar(first, result.rates, width, color=look_of(result.algorithm)["color"], label=name)
    for index, (label, baseline) in enumerate(baselines.items(), 1):
        ink = look_of(label.lower())["color"]
        axes.bar(first + index * width, baseline, width, label=label, fc=f"{ink}55", ec=ink, lw=0.4)
    axes.grid(False, axis="x")
    axes.set(xlim=(-0.7, len(users) - 0.3), xticks=users[:: 1 + len(users) // 13])
    axes.set_ylim(bottom=0)
