"""A result's main figures and its table of users, for the terminal and the report alike."""

import numpy as np

from cobeam.results.result import Result


def utility_name(result: Result) -> str:
    named = result.settings.get("utility", "sum")
    return named if isinstance(named, str) else f"β = {named:g}"


def figures(result: Result) -> dict[str, tuple[str, str]]:
    """Each is a number, and the words that follow it."""
    words = f"bit/s/Hz ({utility_name(result)})"
    if result.mrt_utility is not None:
        words += f"; MRT gives {result.mrt_utility:.4f}"
    found = {"utility": (f"{result.utility:.4f}", words)}
    if result.driver == "evaluate":
        return found
    traffic, seconds = result.traffic, result.seconds
    clock = " on the simulated clock" if seconds.simulated else ""
    return found | {
        "rounds": (str(result.rounds), f"of {result.algorithm}; stop: {result.stop_reason}"),
        "traffic": (
            f"{traffic.values:,}",
            f"values in {traffic.messages:,} messages, {traffic.bytes:,} bytes, "
            f"{result.hops:,} hops in sequence",
        ),
        "time": (
            f"{seconds.coordination:.3f} s",
            f"to coordinate{clock} ({seconds.computing:.3f} computing, {seconds.waiting:.3f} "
            f"waiting); {seconds.total:.2f} s in all",
        ),
    }


def user_columns(result: Result) -> dict[str, np.ndarray]:
    columns = {"user": np.arange(len(result.rates)), "rate, bit/s/Hz": result.rates}
    if result.mrt_rates is not None:
        columns["with MRT"] = result.mrt_rates
    return columns | {"power, W": result.power}
