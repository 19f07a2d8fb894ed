"""Summaries and comparisons of the methods at one grid point. Each gives the rows of a table."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cobeam.studies.records import COSTS, MEASURES, Records, Row

CONFIDENCE = 0.95
PERCENTILES = np.arange(101)

Methods = Mapping[str, Records]


def estimate(name: str, samples: np.ndarray) -> Row:
    """The mean, and the ends of its 95% confidence interval by Student's t. NaN where unknown."""
    from scipy.special import stdtrit

    count, mean, half = len(samples), math.nan, math.nan
    if count:
        mean = float(samples.mean())
    if count > 1:
        half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * samples.std(ddof=1)) / count**0.5
    return {name: mean, "ci_low": mean - half, "ci_high": mean + half}


def summary(methods: Methods) -> Iterator[Row]:
    for name, records in methods.items():
        ok = records.answered
        means = {key: records[key][ok].mean() if ok.any() else math.nan for key in MEASURES}
        yield {
            "algorithm": name,
            **estimate("utility", records["utility"][ok]),
            **records.counts(),
            "unserved": with_unserved(records),
            "rate_p5": np.percentile(records["rates"], 5) if len(records["rates"]) else math.nan,
            **means,
        }


def with_unserved(records: Records) -> int:
    """Draws with a user who has no direct link: the worst rate leaves out that user's zero."""
    zeros = tally(records, "rates", records["rates"] == 0)
    return int(np.sum((zeros > 0) & (records["worst_rate"] > 0)))


def rate_distribution(methods: Methods) -> Iterator[Row]:
    for name, records in methods.items():
        if len(records["rates"]):
            rates = np.percentile(records["rates"], PERCENTILES).tolist()
            for percentile, rate in zip(PERCENTILES.tolist(), rates, strict=True):
                yield {"algorithm": name, "percentile": percentile, "rate": rate}


def paired(methods: Methods, baseline: str | None) -> Iterator[Row]:
    """Each method less its baseline, draw by draw, over the draws that both answered."""
    pairs = [(baseline, name) for name in methods if name != baseline] if baseline else None
    for base, name in itertools.combinations(methods, 2) if pairs is None else pairs:
        ours, theirs = methods[name], methods[base]
        _, here, there = np.intersect1d(ours["draw"], theirs["draw"], return_indices=True)
        both = ours.answered[here] & theirs.answered[there]
        gains = ours["utility"][here[both]] - theirs["utility"][there[both]]
        yield {
            "algorithm": name,
            "baseline": base,
            **estimate("difference", gains),
            "pairs": len(gains),
            **ours.setbacks(),
            **{f"baseline_{key}": count for key, count in theirs.setbacks().items()},
        }


def _counted(records: Records, cost: str) -> bool:
    """In every draw: a sweep that an earlier release began may have it only in the later ones."""
    lengths = records[f"{cost}_history_lengths"]
    return bool(lengths.any() and (lengths == records["history_lengths"]).all())


def tally(records: Records, series: str, flags: np.ndarray) -> np.ndarray:
    """For each draw, the sum of `flags` over its part of a series."""
    begins, ends = records.bounds(series)
    running = np.concatenate([[0], np.cumsum(flags)])
    return running[ends] - running[begins]


def at_budgets(methods: Methods, budgets: Mapping[str, Sequence[float] | None]) -> Iterator[Row]:
    """The utility of the last state that each draw had reached within each budget, by cost.

    The mean is left empty unless every draw had reached some state, for a mean over the cheap
    draws alone would flatter the method.
    """
    for cost, listed in budgets.items():
        counted = {name: records for name, records in methods.items() if _counted(records, cost)}
        for budget, name in itertools.product(
            _ladder(counted, cost) if listed is None else listed, counted
        ):
            records = counted[name]
            ok = records.answered
            entries = tally(records, "history", records[f"{cost}_history"] <= budget)[ok]
            latest = records["history"][records.bounds("history")[0][ok] + entries - 1]
            finished = records[cost][ok] <= budget
            utility = np.where(finished, records["utility"][ok], latest)
            yield {
                "cost": cost,
                "budget": budget,
                "algorithm": name,
                **estimate("utility", utility if entries.all() else utility[:0]),
                "within": int(np.count_nonzero(entries)),
                **records.counts(),
                "estimated": bool((records["history_is_estimate"][ok] & ~finished).any()),
            }


def _ladder(methods: Methods, cost: str) -> list[float]:
    """1, 2, 5, 10 ... from the cheapest first state to the dearest finish."""
    spent = np.concatenate([[], *(one[f"{cost}_history"] for one in methods.values())])
    if not (spent > 0).any():
        return []
    low, high = spent[spent > 0].min(), max(np.nanmax(one[cost]) for one in methods.values())
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    top = min(step for step in steps if step >= high)
    return [step for step in steps if low <= step <= top]


def to_target(methods: Methods, share: float) -> Iterator[Row]:
    """The median cost of reaching `share` of the best utility that any method found on each draw.

    A draw that never gets there, or fails, costs infinity; so the median is empty unless over
    half of the draws get there.
    """
    # A bound has no rates: it finds no beams, so it neither sets the target nor reaches it.
    bounds = [name for name, one in methods.items() if one.answered.any() and not one["rates"].size]
    methods = {name: one for name, one in methods.items() if name not in bounds}
    best = np.zeros(max((one["draw"].max(initial=0) for one in methods.values()), default=0) + 1)
    for one in methods.values():
        best[one["draw"]] = np.fmax(best[one["draw"]], one["utility"])
    for name, records in methods.items():
        target = share * best[records["draw"]]
        lengths = records["history_lengths"]
        owner = np.repeat(np.arange(len(records)), lengths)
        above = np.flatnonzero(records["history"] >= target[owner])
        draws, first = np.unique(owner[above], return_index=True)
        # A history may be an estimate, so the final utility decides whether a draw got there.
        reached = records["utility"] >= target
        medians = dict.fromkeys(COSTS, math.nan)
        for cost in filter(lambda cost: _counted(records, cost), COSTS):
            spent = records[cost].copy()
            spent[draws] = records[f"{cost}_history"][above[first]]
            median = float(np.median(np.where(reached, spent, np.inf)))
            medians[cost] = median if math.isfinite(median) else math.nan
        on_the_wire = medians.pop("wire_bytes")  # a new column comes after the released ones
        yield {
            "algorithm": name,
            "target": share,
            "reached": int(reached.sum()),
            **medians,
            **records.counts(),
            "estimated": bool(records["history_is_estimate"].any()),
            "wire_bytes": on_the_wire,
        }
