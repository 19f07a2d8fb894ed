"""The report of one result: its figures and tables, and its convergence, rates and slots."""

from functools import partial

import numpy as np
from matplotlib.collections import PolyCollection

from cobeam.checking import scoring
from cobeam.reporting import beam_plots, style, traffic_plots
from cobeam.reporting.page import SIMULATED_CLOCK, Columns, Plot, Report, Row
from cobeam.reporting.style import Chart, look_of
from cobeam.reporting.traffic_plots import has_traffic, running_cost
from cobeam.results import overview
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from cobeam_base.formats import number, percent
from cobeam_maths.slots import NOBODY
from scenarios.scenario import Scenario

MOST_BARS = 24
MOST_STATIONS = 120
MOST_NAMED = 24
NAMED_FROM = 0.03  # the share of the time in which a user's number fits
MOST_ROWS = 250


def report(result: Result, scenario: Scenario | None) -> Report:
    check_scenario(result, scenario)
    layout = scenario.layout if scenario else None
    plots = {
        "convergence": Plot("Convergence", partial(_convergence, result)),
        "rates": Plot("Rates against the baselines", partial(_rates, result)),
        "beams": Plot("Beam patterns", partial(beam_plots.patterns, result, layout)),
        "traffic": Plot("Traffic per link", partial(traffic_plots.traffic, result)),
        "map": Plot("Map", partial(beam_plots.network_map, result, layout)),
        "timeline": Plot("Messages and solves", partial(traffic_plots.timeline, result)),
    }
    if len(result.slots) > 1 or result.slots[0].in_turn:
        plots["schedule"] = Plot("Schedule", partial(_schedule, result))
    return Report("result.html", plots, partial(_variables, result, scenario))


def _variables(result: Result, scenario: Scenario | None) -> Row:
    name = result.algorithm if has_traffic(result) else "Given beams"
    return {
        "title": f"{name} on {network_name(result, scenario)}",
        "headline": _headline(result),
        "caveats": [*caveats(result), *(scenario.warnings if scenario else ())],
        "departures": result.departures,
        "percentiles": _percentiles(result),
        "users": _users(result) if len(result.rates) <= MOST_ROWS else {},
        "kinds": _kinds(result),
        "settings": settings(result),
    }


def network_name(result: Result, scenario: Scenario | None) -> str:
    stations = len(result.stations)
    return (scenario and scenario.name) or f"{stations} {'cell' if stations == 1 else 'cells'}"


def check_scenario(result: Result, scenario: Scenario | None) -> None:
    """Beams drawn on another network's map would look plausible and be wrong."""
    if scenario is None:
        return
    if (len(result.stations), len(result.rates)) == (scenario.stations, scenario.users):
        if result.scenario == scenario.digest:
            return
        # A scenario generated again on another machine may differ in its last bits.
        mrt, _ = scoring.baseline_rates(scenario, result.settings.get("fading", "exact"))
        known = result.mrt_rates
        if known is not None and np.allclose(mrt.mean(axis=0), known, 1e-6, 0):
            return
    raise InputError(
        "the result was not computed on this scenario. Give the scenario of the run, or none."
    )


def caveats(result: Result) -> list[str]:
    """All that a reader must know before quoting the result's numbers."""
    found = [result.failure, *result.warnings]
    if not result.stop.is_finished:
        found.insert(0, f"the run ended as {result.stop}, and this is its last consistent state.")
    if result.history_is_estimate:
        found.append("the utility by round is an estimate; only the final rates are promises.")
    if result.seconds.simulated:
        found.append(SIMULATED_CLOCK)
    if result.fading == "rician":
        found.append("the rates are Rician: they count on the direct rays.")
    if len(result.slots) > 1:
        found.append(
            "each slot's rates fail at most ε of the time. A user's rate is their average, and "
            "is not itself promised at ε."
        )
    elif result.slots[0].in_turn:
        found.append(
            f"each station sends for {percent(result.slots[0].air_time)} of the time. The rates "
            "allow for that, and powers are those while it sends."
        )
    return [text for text in found if text]


def settings(result: Result) -> Row:
    origin = {"driver": result.driver, "scenario digest": result.scenario}
    return result.settings | origin | {"fading formula": result.fading, "versions": result.versions}


def _headline(result: Result) -> list[tuple[str, str, str]]:
    user = np.where(result.served, result.rates, np.inf).argmin()
    worst = f"bit/s/Hz, user {user}"
    if result.mrt_rates is not None and result.served.any():
        worst += f"; the worst under MRT gets {number(result.mrt_rates[result.served].min())}"
    figures = overview.figures(result)
    figures.pop("fading", None)  # it stands among the caveats
    boxes = [(name.capitalize(), *figure) for name, figure in figures.items()]
    boxes.insert(1, ("Worst rate", number(result.rates[user]), worst))
    return boxes


def _percentiles(result: Result) -> Columns:
    if len(result.rates) <= overview.MOST_USERS_LISTED:
        return {}
    return overview.percentile_columns(overview.rate_columns(result), result.served)


def _users(result: Result) -> Columns:
    columns = overview.user_columns(result)
    if result.has_beams:
        columns["peak antenna, W"] = result.peak_antenna_power[result.serving]
    return columns


def _kinds(result: Result) -> list[Row]:
    apart = {f"{kind} (not in the totals)": one for kind, one in result.traffic.apart.items()}
    counts = result.traffic.by_kind | apart
    return [{"kind": kind, **count} for kind, count in counts.items() if count["messages"]]


def _convergence(result: Result, figure: Chart) -> None:
    axes = figure.gridded("Round", style.UTILITY)
    history, name = result.history, figure.label_of(result.algorithm)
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
        look, label = look_of(baseline.lower()), figure.label_of(baseline)
        axes.axhline(level, color=look["color"], ls=look["linestyle"], lw=0.9, label=label)
    if len(history) == 1:
        top = max(history[0], result.utility, *known.values())
        axes.set(xlim=(-0.5, 0.5), ylim=(0, 1.15 * top or 1))
        figure.caption += " This result has no rounds."
    elif has_traffic(result) and running_cost(result, "bytes") is None:
        figure.caption += " The rounds are those of a local solve, and send nothing."
    style.whole_ticks(axes.xaxis)


def _rates(result: Result, figure: Chart) -> None:
    users, baselines, mbps = len(result.rates), overview.baselines(result), result.rates_mbps
    rates, unit = (result.rates, style.RATE) if mbps is None else (mbps, "Rate (Mbit/s)")
    if users <= MOST_BARS:
        _bars(result, rates, unit, figure)
    else:
        style.rate_distributions(figure, {result.algorithm: rates}, unit, **baselines)
    if result.mrt_rates is None:
        figure.caption += " This result does not hold the rates of MRT."
    for label, baseline in baselines.items():
        worse = np.sum(rates < baseline * (1 - 1e-6))
        figure.caption += f" Users who get less than under {label}: {worse:,} of {users:,}."
    if result.radio:
        figure.caption += f" Mbit/s are for {result.radio}."


def _bars(result: Result, rates: np.ndarray, unit: str, figure: Chart) -> None:
    axes = figure.gridded("User", unit)
    name = figure.label_of(result.algorithm)
    users, baselines = np.arange(len(rates)), overview.baselines(result)
    width = 0.8 / max(2, 1 + len(baselines))
    first = users - width * len(baselines) / 2
    axes.bar(first, rates, width, color=look_of(result.algorithm)["color"], label=name)
    for index, (name, baseline) in enumerate(baselines.items(), 1):
        ink, label = look_of(name.lower())["color"], figure.label_of(name)
        axes.bar(first + index * width, baseline, width, label=label, fc=f"{ink}55", ec=ink, lw=0.4)
    axes.grid(False, axis="x")
    axes.set(xlim=(-0.7, len(users) - 0.3), xticks=users[:: 1 + len(users) // 13])
    axes.set_ylim(bottom=0)
    figure.caption = "The rate promised to each user at its outage target."


def _schedule(result: Result, figure: Chart) -> None:
    stations = len(result.stations)
    rows = min(stations, MOST_STATIONS)
    axes = figure.panel("Time (% of a frame)", "Station", min(1.5 + 0.12 * rows, 4.2), 5.0)
    start, length, station, user, rate = _blocks(result, rows).T
    left, right, top, bottom = 100 * start, 100 * (start + length), station - 0.5, station + 0.5
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    blocks = PolyCollection(list(corners.transpose(2, 0, 1)), array=rate, cmap="viridis")
    blocks.set(edgecolor="white" if rows <= MOST_NAMED else "face", linewidth=0.3)
    blocks.set_clim(0, rate.max(initial=0) or 1)
    blocks.set_rasterized(len(rate) > 500)
    axes.add_collection(blocks)
    named = "serving" in result.settings and rows <= MOST_NAMED
    for n in np.flatnonzero(named & (length >= NAMED_FROM)):
        ink = "black" if rate[n] > 0.6 * rate.max() else "white"
        middle = (left[n] + right[n]) / 2
        axes.text(middle, station[n], f"{user[n]:.0f}", ha="center", va="center", c=ink, size=6)
    axes.set(xlim=(0, 100), ylim=(rows - 0.5, -0.5))
    style.whole_ticks(axes.yaxis)
    axes.figure.colorbar(blocks, label=style.RATE, aspect=25)
    figure.caption = (
        "A block is a station that sends, at the rate of its colour, and white is silence. Each "
        "slot is coded on its own, and a user's rate is the average over the frame."
    )
    if named:
        figure.caption += " The numbers are the users served."
    if rows < stations:
        figure.caption += f" These are the first {rows} of {stations:,} stations."


def _blocks(result: Result, stations: int) -> np.ndarray:
    """A row for each transmission of the first stations: start, length, station, user and rate."""
    blocks, now = [], 0.0
    for slot in sorted(result.slots, key=lambda slot: -slot.share):
        turns_before = np.cumsum(slot.users != NOBODY) - 1
        for k in np.flatnonzero((slot.power + slot.rates)[:stations] > 0):
            start = now + slot.air_time * turns_before[k] if slot.in_turn else now
            blocks.append((start, slot.air_time, k, slot.users[k], slot.rates[k]))
        now += slot.share
    return np.array(blocks).reshape(-1, 5)
