"""The table of a comparison: what each scheme gave, and what it cost."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from cobeam.results.result import Result, served_users
from protocol.settings import applies, class_name, is_custom

COLUMNS = (
    "scheme",
    "utility",
    "worst_rate",
    "rounds",
    "hops",
    "values",
    "paper_values",
    "messages",
    "bytes",
    "estimated_ip_bytes",
    "overhead_share",
    "seconds",
    "computing_seconds",
    "waiting_seconds",
    "solver",
    "simulated",
    "crowded",
    "break_even_round",
    "stop",
    "note",
)
_VARIANTS = {"bits": "{} bits", "neighbours": "{} neighbours", "starts": "{} starts"}


def labels(results: Sequence[Result]) -> list[str]:
    links = {str(result.settings["link"]) for result in results if "link" in result.settings}
    seen: Counter[str] = Counter()
    named = []
    for result in results:
        settings = result.settings
        details = [
            text.format(settings[name])
            for name, text in _VARIANTS.items()
            if settings.get(name) and (name, settings[name]) != ("starts", 1)
        ]
        details += ["as published"] * bool(settings.get("as_published"))
        details += [str(settings["link"])] if len(links) > 1 and "link" in settings else []
        label = ", ".join([class_name(result.algorithm), *details])
        seen[label] += 1
        named.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return named


def rows(results: Sequence[Result], skipped: Mapping[str, str]) -> list[dict[str, Any]]:
    blank = dict.fromkeys(COLUMNS)
    return [
        blank | _row(result) | {"scheme": label}
        for result, label in zip(results, labels(results), strict=True)
    ] + [blank | {"scheme": name, "note": why} for name, why in skipped.items()]


def _row(result: Result) -> dict[str, Any]:
    worst = float(min(result.rates[served_users(result)], default=0.0))
    outcome = {"utility": result.utility, "worst_rate": worst, "stop": result.stop}
    if result.driver == "evaluate":
        return outcome | {"note": "made elsewhere, at a cost that is not known"}
    traffic, seconds = result.traffic, result.seconds
    return outcome | {
        "rounds": result.rounds,
        "hops": result.hops,
        "values": traffic.values,
        "paper_values": paper_values(result.algorithm, _antennas(result), result.rounds),
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "estimated_ip_bytes": traffic.estimated_ip_bytes,
        "overhead_share": 1 - traffic.value_bytes / traffic.bytes if traffic.bytes else None,
        "seconds": seconds.coordination,
        "computing_seconds": seconds.computing,
        "waiting_seconds": seconds.waiting,
        "solver": _solver(result),
        "simulated": seconds.simulated,
        "crowded": result.cores is not None and result.parallel_solves > result.cores,
        "break_even_round": _break_even_round(result),
        "note": result.failure,
    }


def paper_values(algorithm: str, antennas: Sequence[int], rounds: int) -> int | None:
    """The paper's formula for the real values sent, for the three schemes that it covers."""
    stations, squares = len(antennas), sum(n * n for n in antennas)
    return {
        "sca": stations**2 * (stations - 1) * rounds,
        "exchange": stations * (stations - 1) * squares,
        "central": stations * squares + sum(2 * n + 1 for n in antennas),
    }.get(algorithm)


def _break_even_round(result: Result) -> int | None:
    """The first round after which sca, opening included, has sent as many values as central."""
    antennas = _antennas(result)
    per_round, central = paper_values("sca", antennas, 1), paper_values("central", antennas, 0)
    if result.algorithm != "sca" or not per_round or not central:
        return None
    return -(-central // per_round) - 1


def _antennas(result: Result) -> list[int]:
    stations, widest = result.beams.shape
    return result.settings.get("antennas", [widest] * stations)


def _solver(result: Result) -> str:
    if applies("solver", result.algorithm):
        return str(result.settings.get("solver"))
    if is_custom(result.algorithm):
        return "its own"
    return "fast" if "pricing" in result.algorithm else "none"
