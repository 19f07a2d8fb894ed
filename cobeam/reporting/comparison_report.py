"""The report of a comparison: what each scheme gives, for its traffic and its time."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from cobeam.comparing.comparison import Comparison, decision_of
from cobeam.comparing.decision import LOCAL_MS, MARGIN, Decision, group_remarks, is_candidate
from cobeam.reporting import result_report, style
from cobeam.reporting.page import Plot, Report, Row
from cobeam.reporting.style import Chart, Look, Unavailable, looks
from cobeam.reporting.traffic_plots import has_traffic, running_cost
from cobeam.results.result import Result
from cobeam.studies.statistics import METRICS
from cobeam_base.errors import InputError
from cobeam_base.formats import number
from scenarios.scenario import Scenario

Schemes = Mapping[str, Result]
_FADED = "#b9c3cc"
_SCHEMES_IN_DELAY_PLOT = 5
_FOUR_ACROSS_INCHES = 6.5  # in less, the titles run into each other


def report(comparison: Comparison, scenario: Scenario | None) -> Report:
    if not comparison.results:
        raise InputError("no scheme of this comparison ran, so there is nothing to plot.")
    result_report.check_scenario(comparison.results[0], scenario)
    decision = decision_of(comparison)
    untimed = _once_each(comparison) if len(decision.by_backhaul) > 1 else comparison.schemes
    against = partial(_against, untimed)
    plots = {
        "summary": Plot("What each gives and costs", partial(_summary, decision)),
        "delay": Plot("Time against link delay", partial(_delay, decision)),
        "rates": Plot("Users' promised rates", partial(_rates, untimed)),
        "wire_bytes": Plot("Utility against wire bytes", partial(against, "wire_bytes")),
        "time": Plot("Utility against time", partial(_against, comparison.schemes, "seconds")),
        "values": Plot("Utility against values sent", partial(against, "values")),
        "bytes": Plot("Utility against payload bytes", partial(against, "bytes")),
        "convergence": Plot("Convergence", partial(_convergence, untimed)),
    }
    return Report("comparison.html", plots, partial(_variables, decision, scenario))


def _once_each(comparison: Comparison) -> Schemes:
    """A backhaul changes only the time. Of the runs of a scheme that ended alike, the first."""
    first: dict[object, Result] = {}
    for result in comparison.results:
        (label,) = Comparison([result]).labels
        first.setdefault((label, result.traffic.values, *result.rates), result)
    return Comparison(list(first.values())).schemes


def _variables(decision: Decision, scenario: Scenario | None) -> Row:
    schemes = decision.results
    each = {name: result_report.settings(result) for name, result in schemes.items()}
    first = next(iter(each.values()))
    common = {k: v for k, v in first.items() if all(one.get(k) == v for one in each.values())}
    own = [
        {"scheme": name} | {k: v for k, v in one.items() if k not in (*common, "algorithm")}
        for name, one in each.items()
    ]
    network = result_report.network_name(next(iter(schemes.values())), scenario)
    return {
        "title": f"Schemes compared on {network}",
        "decision": decision,
        "caveats": [*decision.not_run(), *decision.warnings()],
        "notes": group_remarks({name: result_report.caveats(one) for name, one in schemes.items()}),
        "departures": group_remarks({name: one.departures for name, one in schemes.items()}),
        "common_settings": common,
        "own_settings": own if any(len(row) > 1 for row in own) else [],
    }


def _summary(decision: Decision, figure: Chart) -> None:
    table, count = decision.table(), len(decision.rows)
    titles = {
        "mean rate": f"Mean rate ({decision.unit})",
        "5th percentile": f"5th percentile ({decision.unit})",
        "ms": "Time (ms)",
        "kB a site": "Backhaul a site (kB)",
    }
    tiers = 2 if figure.width and figure.width < _FOUR_ACROSS_INCHES else 1
    height = tiers * (0.5 + 0.22 * count)
    grid = figure.panels(len(titles), len(titles) // tiers, height, style.PAGE_INCHES, sharey=True)
    picks = [contest.pick for contest in decision.contests]
    colours = [style.BLUE if row in picks else _FADED for row in decision.rows]
    for axes, (heading, title) in zip(grid, titles.items(), strict=True):
        _bars(axes, table[heading], colours)
        axes.set_title(title)
    grid[0].set_yticks(range(count), map(figure.label_of, table["scheme"]))
    grid[0].invert_yaxis()
    figure.caption = "Longer is better in the first two, and shorter in the last two."
    if picks:
        figure.caption += f" The pick{' of each backhaul' if picks[1:] else ''} is in blue."


def _bars(axes: Axes, figures: list[float | None], colours: list[str]) -> None:
    lengths = [value or 0.0 for value in figures]
    bars = axes.barh(range(len(lengths)), lengths, color=colours)
    texts = ["not known" if value is None else number(value, 3) for value in figures]
    axes.bar_label(bars, texts, padding=2, fontsize=7)
    axes.set(xticks=[], xlim=(0, 1.4 * max(lengths) or 1))
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(axis="y", length=0)


def _delay(decision: Decision, figure: Chart) -> None:
    if not decision.contests:
        raise Unavailable("it needs a scheme that finished a run of its own.")
    contest = decision.contests[0]
    here, changes = contest.backhaul.delay_ms, [at for at, _ in contest.changes()]
    known = [at for at in (here, *changes) if at > LOCAL_MS]
    delays = np.geomspace(min([0.3, *known]) / 3, 3 * max([33, *known]))
    axes = figure.gridded("One-way link delay (ms)", "Time to coordinate (ms)")
    nearest = sorted(contest.contenders, key=lambda row: row is not contest.pick)
    others = [row for row in contest.candidates if row not in nearest]
    drawn = [*nearest, *others[: max(_SCHEMES_IN_DELAY_PLOT - len(nearest), 0)]]
    look = looks(decision.results)
    for row in drawn:
        at_no_delay = max(1e3 * (row[contest.clock] or row["seconds"]) - row["hops"] * here, 0.0)
        faint = {"linewidth": 0.8, "alpha": 0.45} if row in others else {}
        options: Look = look[row["scheme"]] | faint | {"label": figure.label_of(row["scheme"])}
        axes.plot(delays, at_no_delay + row["hops"] * delays, markevery=12, **options)
    if here > LOCAL_MS:
        axes.axvline(here, color=style.GREY, linewidth=0.8, label="this backhaul")
    for at in changes:
        axes.axvline(at, color=style.RED, linewidth=0.8, linestyle=":", label="the pick changes")
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(style.tick_text)
        axis.set_minor_formatter(NullFormatter())
    figure.caption = (
        f"Worked out from each scheme's {'counted ' if contest.is_counted else ''}time on "
        f"{contest.backhaul}: every hop adds one link delay. "
        f"Faint schemes are over {MARGIN:.0%} short of the best utility, and so are never picked."
    )
    if left_out := [row["scheme"] for row in others if row not in drawn]:
        figure.say(f"Left out, to keep the plot legible: {', '.join(left_out)}.")
    if unfit := [row["scheme"] for row in decision.rows if not is_candidate(row)]:
        figure.say(f"Left out, as they have no time of a finished run: {', '.join(unfit)}.")


def _against(schemes: Schemes, cost: str, figure: Chart) -> None:
    """Utility against `values`, `bytes`, `wire_bytes` or `seconds`."""
    if cost == "wire_bytes" and not has_wire_bytes(schemes):
        raise Unavailable("a result is older than the count of wire bytes. Run it again.")
    (axes,) = side_by_side(schemes, [cost], figure)
    figure.caption = (
        "A line follows an iterative scheme round by round. A marker is a scheme's final utility "
        "at its whole cost."
    )
    if axes.get_xscale() == "symlog":
        figure.caption += " The axis is logarithmic, but for its first step from 0."
    if any(result.history_is_estimate for result in schemes.values()):
        figure.caption += " A line marked † is a running estimate; its marker is exact."
    if not all(map(has_traffic, schemes.values())):
        figure.caption += " Beams made elsewhere have no known cost, and show as a level line."


def has_wire_bytes(schemes: Schemes) -> bool:
    return all(one.traffic.wire_bytes for one in schemes.values() if has_traffic(one))


def side_by_side(schemes: Schemes, costs: Sequence[str], figure: Chart) -> list[Axes]:
    width = style.PAGE_INCHES if len(costs) > 1 else style.COLUMN_INCHES
    grid = figure.panels(len(costs), len(costs), style.HEIGHT_INCHES, width, sharey=True)
    look = _looks(schemes, figure)
    for axes, cost in zip(grid, costs, strict=True):
        spent = [_draw_scheme(axes, schemes[name], cost, look[name]) for name in schemes]
        style.cost_axis(axes, np.concatenate(spent))
        axes.set_xlabel(_time_label(schemes) if cost == "seconds" else METRICS[cost].label)
        axes.grid(True)
    grid[0].set_ylabel(style.UTILITY)
    return grid


def _time_label(schemes: Schemes) -> str:
    simulated = {one.seconds.simulated for one in schemes.values() if has_traffic(one)}
    if len(simulated) > 1:
        return "Time, simulated for some (s)"
    return "Simulated time (s)" if True in simulated else "Time (s)"


def _looks(schemes: Schemes, figure: Chart) -> dict[str, Look]:
    """Each has its label, with † if its history is an estimate."""
    look = looks(schemes)
    for name, result in schemes.items():
        look[name]["label"] = figure.label_of(name) + (" †" if result.history_is_estimate else "")
    return look


def _draw_scheme(axes: Axes, result: Result, cost: str, look: Look) -> np.ndarray:
    """Draw one scheme, and return the costs that it spans."""
    if not has_traffic(result):
        axes.axhline(result.utility, label=look["label"], color=look["color"], ls=look["linestyle"])
        return np.empty(0)
    total = result.seconds.coordination if cost == "seconds" else getattr(result.traffic, cost)
    spent, utility = np.array([total]), np.array([result.utility])
    if (running := running_cost(result, cost)) is None:
        look = look | {"linestyle": "", "markerfacecolor": "none", "markersize": 6, "zorder": 3}
    else:
        spent, utility = np.r_[running, spent], np.r_[result.history, utility]
        look = look | {"markersize": 5}
    axes.plot(spent, utility, markevery=[len(spent) - 1], **look)
    return spent


def _convergence(schemes: Schemes, figure: Chart) -> None:
    axes = figure.gridded("Round", style.UTILITY)
    look = _looks(schemes, figure)
    for name, result in schemes.items():
        axes.plot(result.history, markevery=1 + len(result.history) // 8, **look[name])
    style.whole_ticks(axes.xaxis)
    figure.caption = (
        "Rounds differ in cost from scheme to scheme. Those of a centralised scheme are "
        "iterations of a local solve."
    )


def _rates(schemes: Schemes, figure: Chart) -> None:
    mbps = {name: one.rates_mbps for name, one in schemes.items() if one.rates_mbps is not None}
    if len(mbps) == len(schemes):
        style.rate_distributions(figure, mbps, "Rate (Mbit/s)")
    else:
        rates = {name: one.rates for name, one in schemes.items()}
        style.rate_distributions(figure, rates, style.RATE)
