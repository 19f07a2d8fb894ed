"""A result's main figures and its table of users, for the terminal and the report alike."""

import numpy as np

from cobeam.results.result import Result
from cobeam_base.caveats import BASES
from cobeam_base.formats import number, percent, prefixed
from cobeam_base.values import listed
from cobeam_maths.slots import by_user
from cobeam_maths.utility import percentiles

MOST_USERS_LISTED = 12
PERCENTILES = {"lowest": 0, "5%": 5, "25%": 25, "median": 50, "75%": 75, "95%": 95, "highest": 100}


def utility_name(result: Result) -> str:
    named = result.settings.get("utility", "sum")
    return named if isinstance(named, str) else f"β = {named:g}"


def baselines(result: Result) -> dict[str, np.ndarray]:
    """The users' rates under the baselines that are known: in Mbit/s, if there is a bandwidth."""
    known = {"MRT": result.mrt_rates, "TDMA": result.tdma_rates}
    if result.radio:
        known = {"MRT": result.mrt_mbps, "TDMA": result.tdma_mbps}
    return {name: rates for name, rates in known.items() if rates is not None}


def placement(result: Result) -> str:
    """The hosts of the stations, and where the other roles were."""
    hosts = listed(dict.fromkeys(result.hosts or ()), 3)
    return f"{hosts}. The coordinator, and any hub or centre, ran where the run was launched"


def figures(result: Result) -> dict[str, tuple[str, str]]:
    """Each is a number, and the words that follow it."""
    mbps, unit = (
        (f", {number(result.utility_mbps)} Mbit/s", " Mbit/s") if result.radio else ("", "")
    )
    words = f"bit/s/Hz{mbps} ({utility_name(result)})"
    for name, rates in baselines(result).items():
        words += f"; {name} gives {number(result.utility_of(rates))}{unit}"
    found = {"utility": (number(result.utility), words)}
    if result.radio:
        found["radio"] = (result.settings["radio"], f"(Mbit/s are for {result.radio})")
    if len(result.slots) > 1:
        shares = sorted((slot.share for slot in result.slots), reverse=True)
        each = listed(map(percent, shares), 6)
        found["slots"] = (str(len(shares)), f"in a frame, with shares of {each}")
    if result.basis:
        found["basis"] = (result.basis, f"({BASES[result.basis]})")
    if result.fading == "rician":
        found["fading"] = ("Rician", "rates, which count on the direct rays")
    if result.hosts:
        found["hosts"] = (str(len(set(result.hosts))), f"for the stations: {placement(result)}")
    if result.driver == "evaluate":
        return found
    traffic, seconds = result.traffic, result.seconds
    size = f"{traffic.bytes:,} bytes"
    if traffic.wire_bytes:
        size += f" ({prefixed(traffic.wire_bytes, 'B')} on the wire, by the model)"
    clock = " on the simulated clock" if seconds.simulated else ""
    found |= {
        "rounds": (str(result.rounds), f"of {result.algorithm}; stop: {result.stop}"),
        "traffic": (
            f"{traffic.values:,}",
            f"values in {traffic.messages:,} messages, {size}, {result.hops:,} hops in sequence",
        ),
        "time": (
            f"{seconds.coordination:.3f} s",
            f"to coordinate{clock} ({seconds.computing:.3f} computing, {seconds.waiting:.3f} "
            f"waiting); {seconds.total:.2f} s in all",
        ),
    }
    if traffic.measured_bytes and traffic.measured_delay_ms is not None:
        delay = f"a real one-way delay of {number(traffic.measured_delay_ms, 2)} ms"
        found["measured"] = (prefixed(traffic.measured_bytes, "B"), f"on the wire, and {delay}")
    return found


def rate_columns(result: Result) -> dict[str, np.ndarray]:
    """Each user's rate, and the rates that it would have under the baselines that are known."""
    columns = {"rate, bit/s/Hz": result.rates}
    if (mbps := result.rates_mbps) is not None:
        columns["Mbit/s"] = mbps
    for name, rates in baselines(result).items():
        columns[f"{name}, Mbit/s" if result.radio else f"with {name}"] = rates
    return columns


def user_columns(result: Result) -> dict[str, np.ndarray]:
    """With the rates: for how long each user is sent to, and at what power at most."""
    users = len(result.rates)
    columns = {"user": np.arange(users)}
    if "serving" in result.settings:
        columns["station"] = result.serving
    columns |= rate_columns(result)
    power = np.array([by_user(slot, slot.power, users) for slot in result.slots])
    if len(result.slots) > 1 or result.slots[0].in_turn:
        columns["time, %"] = np.array([100 * slot.air_time for slot in result.slots]) @ (power != 0)
    return columns | {"power, W": power.max(axis=0)}


def percentile_columns(columns: dict[str, np.ndarray], served: np.ndarray) -> dict[str, np.ndarray]:
    """Each column's own distribution over the users that have a direct link."""
    counted = served if served.any() else ~served
    levels = list(PERCENTILES.values())
    return {"users": np.array([*PERCENTILES, "mean"])} | {
        name: np.append(percentiles(values[counted], levels), values[counted].mean())
        for name, values in columns.items()
    }
