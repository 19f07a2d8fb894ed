"""What the report of one result holds."""

from functools import partial

import numpy as np

from cobeam.checking import scoring
from cobeam.reporting import beam_plots, rate_plots, schedule_plots, traffic_plots
from cobeam.reporting.page import SIMULATED_CLOCK, Plot, Report, Row
from cobeam.results import overview
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from cobeam_base.formats import number
from cobeam_base.stop import Stop
from scenarios.scenario import Scenario

MOST_ROWS = 250
MOST_VALUES = 64
_STOPS = {
    Stop.MAX_ROUNDS: "the run reached its limit on rounds before it converged.",
    Stop.INTERRUPTED: "the run was interrupted, and this is its last consistent state.",
    Stop.STATION_LOST: "a station was lost, and this is the run's last consistent state.",
    Stop.METHOD_FAILED: "the method failed, and this is the run's last consistent state.",
    Stop.SOLVER_FAILED: "the solver failed, so these beams are no better than the start.",
}


def report(result: Result, scenario: Scenario | None) -> Report:
    check_scenario(result, scenario)
    layout = scenario.layout if scenario else None
    plots = {
        "convergence": Plot("Convergence", partial(rate_plots.convergence, result)),
        "rates": Plot("Rates against the baselines", partial(rate_plots.rates, result)),
        "beams": Plot("Beam patterns", partial(beam_plots.patterns, result, layout)),
        "traffic": Plot("Traffic per link", partial(traffic_plots.traffic, result)),
        "map": Plot("Map", partial(beam_plots.network_map, result, layout)),
        "timeline": Plot("Messages and solves", partial(traffic_plots.timeline, result)),
    }
    if len(result.slots) > 1 or result.slots[0].in_turn:
        plots["schedule"] = Plot("Schedule", partial(schedule_plots.schedule, result))
    return Report("result.html", plots, partial(_variables, result, scenario))


def _variables(result: Result, scenario: Scenario | None) -> Row:
    name = result.algorithm if traffic_plots.has_traffic(result) else "Given beams"
    return {
        "title": f"{name} on {network_name(result, scenario)}",
        "headline": _headline(result),
        "caveats": [*caveats(result), *(scenario.warnings if scenario else ())],
        "departures": result.departures,
        "percentiles": _percentiles(result),
        "users": _users(result),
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
        mrt = scoring.baseline_rates(scenario, result.settings.get("fading", "exact")).mrt
        known = result.mrt_rates
        if mrt is not None and known is not None and np.allclose(mrt, known, 1e-6, 0):
            return
    raise InputError(
        "the result was not computed on this scenario. Give the scenario of the run, or none."
    )


def caveats(result: Result) -> list[str]:
    """All that a reader must know before quoting the result's numbers."""
    found = [_STOPS.get(result.stop), result.failure, *result.warnings]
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
            f"each station sends for {result.slots[0].air_time:.1%} of the time. The rates "
            "allow for that, and powers are those while it sends."
        )
    return [text for text in found if text]


def settings(result: Result) -> Row:
    origin = {"driver": result.driver, "scenario digest": result.scenario}
    brief = {name: _brief(value) for name, value in result.settings.items()}
    return brief | origin | {"fading formula": result.fading, "versions": result.versions}


def _brief(value: object) -> object:
    """A long list of differing values would fill the page."""
    if isinstance(value, list) and len(value) > MOST_VALUES and value.count(value[0]) < len(value):
        return f"{len(value):,} values"
    return value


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


def _percentiles(result: Result) -> list[Row]:
    if len(result.rates) <= overview.MOST_USERS_LISTED:
        return []
    return _rows(overview.percentile_columns(overview.rate_columns(result), result.served))


def _users(result: Result) -> list[Row]:
    if len(result.rates) > MOST_ROWS:
        return []
    columns = overview.user_columns(result)
    if result.has_beams:
        columns["peak antenna, W"] = result.peak_antenna_power[result.serving]
    return _rows(columns)


def _rows(columns: dict[str, np.ndarray]) -> list[Row]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _kinds(result: Result) -> list[Row]:
    apart = {f"{kind} (not in the totals)": one for kind, one in result.traffic.apart.items()}
    counts = result.traffic.by_kind | apart
    return [{"kind": kind, **count} for kind, count in counts.items() if count["messages"]]
