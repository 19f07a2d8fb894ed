"""The table of a comparison: what each scheme gave, and what it cost."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam.results.result import Result
from cobeam_maths.methods.registry import METHODS
from protocol.settings import OPTIONS, class_name, entry_or_blank

Row = dict[str, Any]
# Each column's heading and format, in the order of the CSV. The terminal and the page read it too.
COLUMNS = {
    "scheme": ("scheme", "s"),
    "utility": ("utility", ".4f"),
    "worst_rate": ("worst rate", ".4f"),
    "rounds": ("rounds", ",d"),
    "hops": ("hops", ",d"),
    "values": ("values", ",d"),
    "paper_values": ("paper's formula", ",d"),
    "messages": ("messages", ",d"),
    "bytes": ("bytes", ",d"),
    "wire_bytes": ("wire bytes", ",d"),
    "overhead_share": ("not values", ".0%"),
    "seconds": ("time, s", ".3f"),
    "computing_seconds": ("computing", ".3f"),
    "waiting_seconds": ("waiting", ".3f"),
    "solver": ("solver", "s"),
    "simulated": ("simulated", ""),
    "crowded": ("crowded", ""),
    "break_even_round": ("break-even round", "d"),
    "stop": ("stop", "s"),
    "note": ("note", "s"),
    "rank": ("rank", "d"),
    "site_bytes": ("a site", ",.0f"),
    "mean_rate": ("mean rate", ".4f"),
    "fifth_percentile_rate": ("5th percentile", ".4f"),
    "bandwidth_mhz": ("MHz", "g"),
    "delivered_utility": ("delivered utility", ".4f"),
    "delivered_mean_rate": ("delivered mean", ".4f"),
    "delivered_fifth_percentile_rate": ("delivered 5th percentile", ".4f"),
    "worst_outage": ("worst outage", ".1%"),
    "promise_kept": ("promise kept", ""),
}
MARGIN = 0.01
"""Utilities within this share of each other count as equal, so that costs decide."""
_LABELLED = sorted((one for one in OPTIONS.values() if one.label), key=lambda one: one.kind is bool)


@dataclass(frozen=True)
class Measured:
    """What a scheme's beams and rates did on channel samples."""

    delivered: list[float]
    """Each user's rate times its share of successes, bit/s/Hz."""
    outage: list[float]
    promise_kept: bool
    """No user's outage is above its target beyond chance."""


def labels(results: Sequence[Result]) -> list[str]:
    links = {str(result.settings["link"]) for result in results if "link" in result.settings}
    seen: Counter[str] = Counter()
    named = []
    for result in results:
        settings = result.settings
        details = [
            option.label.format(settings[option.name])
            for option in _LABELLED
            if settings.get(option.name, option.default) != option.default
        ]
        if len(links) > 1 and "link" in settings:
            details.append(str(settings["link"]))
        label = ", ".join([class_name(result.algorithm), *details])
        seen[label] += 1
        named.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return named


def rows(
    results: Sequence[Result], skipped: Mapping[str, str], measured: Sequence[Measured]
) -> list[Row]:
    """`measured` has an entry for each result, or none at all."""
    blank = dict.fromkeys(COLUMNS)
    ran = [
        blank | _row(result) | {"scheme": label}
        for result, label in zip(results, labels(results), strict=True)
    ]
    for row, result, found in zip(ran, results, measured, strict=False):
        row |= _delivered(result, found)
    _rank(ran, "delivered_utility" if measured else "utility")
    return ran + [blank | {"scheme": name, "note": why} for name, why in skipped.items()]


def _rank(rows: list[Row], utility: str) -> None:
    """Number the rows by utility. Among near equals, a kept promise and fewer wire bytes lead."""
    left, ranked = rows, []
    while left:
        best = max(row[utility] for row in left)
        bar = best - MARGIN * abs(best)
        equals = [row for row in left if row[utility] >= bar]
        ranked += sorted(equals, key=lambda r: (not r["promise_kept"], r["wire_bytes"] or math.inf))
        left = [row for row in left if row[utility] < bar]
    for rank, row in enumerate(ranked, 1):
        row["rank"] = rank


def group_remarks(remarks: Mapping[str, Sequence[str]]) -> list[str]:
    """Each of the schemes' remarks once, after the schemes that it holds for."""
    holders: dict[str, list[str]] = {}
    for name, texts in remarks.items():
        for text in texts:
            holders.setdefault(text, []).append(name)
    return [
        f"{'All schemes' if len(names) == len(remarks) > 1 else '; '.join(names)}: {text}"
        for text, names in holders.items()
    ]


def warnings(schemes: Mapping[str, Result]) -> list[str]:
    """The schemes' warnings, less those that the table or its footnotes make plain."""
    plain = {"crowded"}
    if any(entry_or_blank(result.algorithm).in_turn for result in schemes.values()):
        plain.add("below-tdma")
    return group_remarks(
        {
            name: [caveat.text for caveat in result.caveats if caveat.code not in plain]
            for name, result in schemes.items()
        }
    )


def not_run(skipped: Mapping[str, str]) -> list[str]:
    """Each reason once, after the schemes that it kept from running."""
    return [
        f"{', '.join(name for name in skipped if skipped[name] == why)} did not run: {why}"
        for why in dict.fromkeys(skipped.values())
    ]


def _spread(result: Result, rates: np.ndarray) -> Row:
    """Over the users that have a direct link."""
    counted = rates[result.served] if result.served.any() else np.zeros(1)
    low = np.percentile(counted, 5, method="inverted_cdf")  # some user has it, as in the plots
    return {"mean_rate": float(counted.mean()), "fifth_percentile_rate": float(low)}


def _delivered(result: Result, found: Measured) -> Row:
    rates = np.array(found.delivered)
    figures = {"utility": result.utility_of(rates)} | _spread(result, rates)
    return {f"delivered_{name}": value for name, value in figures.items()} | {
        "worst_outage": max(found.outage),
        "promise_kept": found.promise_kept,
    }


def _row(result: Result) -> Row:
    worst = float(min(result.rates[result.served], default=0.0))
    outcome = {"utility": result.utility, "worst_rate": worst, "stop": result.stop}
    outcome |= _spread(result, result.rates) | {"bandwidth_mhz": result.bandwidth_mhz}
    if result.driver == "evaluate":
        return outcome | {"note": "made elsewhere, at a cost that is not known"}
    traffic, seconds = result.traffic, result.seconds
    one_user_each = len(set(result.serving.tolist())) == len(result.rates) == len(result.stations)
    antennas = result.settings.get("antennas") if one_user_each else None
    formula = entry_or_blank(result.algorithm).paper_values
    return outcome | {
        "rounds": result.rounds,
        "hops": result.hops,
        "values": traffic.values,
        "paper_values": formula(antennas, result.rounds) if formula and antennas else None,
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "overhead_share": 1 - traffic.value_bytes / traffic.bytes if traffic.bytes else None,
        "seconds": seconds.coordination,
        "computing_seconds": seconds.computing,
        "waiting_seconds": seconds.waiting,
        "solver": _solver(result),
        "simulated": seconds.simulated,
        "crowded": result.cores is not None and result.parallel_solves > result.cores,
        "break_even_round": _break_even_round(result, antennas) if antennas else None,
        "note": result.failure,
        "wire_bytes": traffic.wire_bytes or None,
        "site_bytes": traffic.site_bytes,
    }


def _break_even_round(result: Result, antennas: list[int]) -> int | None:
    """By the paper's formulas, the first round after which a distributed method, opening
    included, has sent as many values as the paper's control centre."""
    entry = entry_or_blank(result.algorithm)
    if not (entry.has_rounds and entry.paper_values and len(antennas) > 1):
        return None
    centre = next(e.paper_values for e in METHODS.values() if e.has_centre and e.paper_values)
    return math.ceil(centre(antennas, 0) / entry.paper_values(antennas, 1)) - 1


def _solver(result: Result) -> str:
    entry = entry_or_blank(result.algorithm)
    if entry.custom:
        return "its own"
    return str(result.settings.get("solver")) if entry.solvers else "none"
