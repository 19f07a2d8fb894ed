"""Means, percentiles and fair comparisons of the methods at one grid point, with 95% intervals.

Each statistic takes every method's runs, and gives the lines of a table. Means are over the draws
that all the methods answered, or the one that fails the hard draws would win.
"""

import array
import bisect
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

import numpy as np

from cobeam.studies.store import COSTS, SERIES, Row
from cobeam_base import values
from cobeam_maths.utility import percentiles

CONFIDENCE = 0.95
MEASURES = ("rounds", "values", "messages", "bytes", "wire_bytes", "hops", "seconds")
_AVERAGED = ("utility_mbps", "sum_rate", "jain", "total_power", "true_outage", "delivered")

Runs = np.ndarray
"""One method's rows as a structured array, with an entry for each draw."""
RunsByMethod = Mapping[str, Runs]
Samples = Sequence[float] | np.ndarray
Line = dict[str, object]


@dataclass(frozen=True)
class Metric:
    """A figure of merit that a plot or a table can show."""

    label: str
    is_cost: bool = False
    """It counts rounds or traffic."""
    most: float = math.inf
    percentile: float | None = None
    """Of the rates of all users in all draws. Any other metric is a mean over the draws."""


METRICS = {
    "utility": Metric("Mean utility (bit/s/Hz)"),
    "utility_mbps": Metric("Mean utility (Mbit/s)"),
    "rate_mean": Metric("Mean rate (bit/s/Hz)"),
    "sum_rate": Metric("Sum rate (bit/s/Hz)"),
    "rate_p50": Metric("Median rate (bit/s/Hz)", percentile=50),
    "worst_rate": Metric("Worst user's rate (bit/s/Hz)"),
    "jain": Metric("Jain's index", most=1),
    "total_power": Metric("Total transmit power (W)"),
    "true_outage": Metric("True outage of the worst user", most=1),
    "delivered": Metric("Delivered rate (bit/s/Hz)"),
    "rounds": Metric("Rounds", is_cost=True),
    "values": Metric("Real values sent", is_cost=True),
    "messages": Metric("Messages", is_cost=True),
    "bytes": Metric("Bytes of messages", is_cost=True),
    "wire_bytes": Metric("Bytes on the wire", is_cost=True),
    "hops": Metric("Hops in sequence", is_cost=True),
    "seconds": Metric("Simulated time (s)", is_cost=True),
}
LESS_IS_BETTER = ("total_power", "true_outage", *MEASURES)
_PERCENTILE = re.compile(r"rate_p(100|\d\d?(?:\.\d+)?)")


def metric_name(name: object, own: Collection[str] = ()) -> str:
    if not isinstance(name, str) or not (name in (*METRICS, *own) or _PERCENTILE.fullmatch(name)):
        raise values.unknown("metric", name, [*METRICS, "rate_p5", "rate_p95", *own])
    return name


def metric_of(name: str) -> Metric:
    """One of `METRICS`, a percentile such as `rate_p5`, or else one of the user's own."""
    if name not in METRICS and (found := _PERCENTILE.fullmatch(name)):
        last = "" if found[1] in ("11", "12", "13") else found[1][-1]
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(last, "th")
        return Metric(f"{found[1]}{ending}-percentile rate (bit/s/Hz)", percentile=float(found[1]))
    return METRICS.get(name, Metric(name))


def why_absent(metric: str) -> str:
    if metric_of(metric).is_cost:
        return "A study counts every cost with count_traffic = true."
    if metric == "utility_mbps":
        return "Mbit/s need a scenario with a bandwidth, and a sweep of version 2.0 or later."
    if metric in ("true_outage", "delivered"):
        return "A study measures it if it has samples, under [run] or [grid]."
    return "No draw has an answer from all these methods."


# Most draws of a method spend alike, so they share one history of each cost.
_packed = lru_cache(maxsize=1024)(partial(array.array, "d"))


def runs_of(rows: Iterable[Row], own: Sequence[str] = ()) -> Runs:
    """In half the memory, as all of a grid point is held at once. `own` are the user's metrics."""
    kinds: dict[str, type] = {"draw": int, "status": object, "history_is_estimate": bool}
    numbers = "utility", "worst_rate", "rate_mean", *_AVERAGED, *MEASURES, *own
    kinds |= dict.fromkeys(numbers, float)
    entries = (
        (*map(row.cell, kinds), *(_packed(tuple(row.cell(name))) for name in SERIES))
        for row in rows
    )
    return np.fromiter(entries, [*kinds.items(), *((name, object) for name in SERIES)])


def estimate(
    name: str, samples: Samples, least: float = -math.inf, most: float = math.inf
) -> dict[str, float]:
    """The mean, and the ends of its 95% interval by Student's t, as far as they are possible."""
    from scipy.special import stdtrit

    count, mean, half = len(samples), _mean(samples), math.nan
    if count > 1:
        half = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(samples, ddof=1) / count**0.5
    low, high = np.clip([mean - half, mean + half], least, most).tolist()
    return {name: mean, "ci_low": low, "ci_high": high}


def _mean(samples: Samples) -> float:
    return math.fsum(samples) / len(samples) if len(samples) else math.nan


def _with(runs: Runs, column: str = "utility") -> Runs:
    """Those that have this column. A run that failed has none."""
    return _kept(runs, ~np.isnan(runs[column]))


def _kept(runs: Runs, mask: np.ndarray) -> Runs:
    return runs if mask.all() else runs[mask]  # which would be a copy


def _shared(methods: RunsByMethod, column: str = "utility") -> RunsByMethod:
    """The runs of the draws on which all methods have this column, but for those with none."""
    known = {name: _with(runs, column) for name, runs in methods.items()}
    draws = [runs["draw"] for runs in known.values() if len(runs)]
    shared = reduce(np.intersect1d, draws) if draws else np.empty(0)
    return {name: _kept(runs, np.isin(runs["draw"], shared)) for name, runs in known.items()}


def _counts(runs: Runs) -> dict[str, int]:
    failed, unfinished = (np.sum(runs["status"] == end) for end in ("failed", "max-rounds"))
    return {"draws": len(runs), "failed": failed, "unfinished": unfinished}


def _rate_percentiles(runs: Runs, levels: Sequence[float]) -> list[float]:
    """Of the rates of all users in all draws."""
    rates = np.fromiter(itertools.chain.from_iterable(runs["rates"]), float)
    return percentiles(rates if rates.size else [math.nan], levels).tolist()


def summary(methods: RunsByMethod, own: Sequence[str] = ()) -> Iterator[Line]:
    """`own` names the user's metrics."""
    shared = _shared(methods)
    means: dict[str, dict[str, float]] = {name: {} for name in methods}
    for column in (*_AVERAGED, *own, *MEASURES):
        for name, runs in _shared(shared, column).items():
            means[name][column] = _mean(runs[column])
    for name, runs in shared.items():
        yield {
            "algorithm": name,
            **estimate("utility", runs["utility"], 0),
            **_counts(methods[name]),
            "compared": len(runs),
            # A user with no direct link has the rate zero, which the worst rate leaves out.
            "unserved": sum(0 in rates for rates in runs["rates"][runs["worst_rate"] > 0]),
            "rate_p5": _rate_percentiles(runs, [5])[0],
            **means[name],
        }


def metric(methods: RunsByMethod, name: str) -> Iterator[Line]:
    about = metric_of(name)
    column = name if about.percentile is None else "rate_mean"
    for algorithm, runs in _shared(_shared(methods), column).items():
        if about.percentile is not None:
            found = _percentile(runs, about.percentile)
        elif runs[name].min(initial=0) < 0:
            found = estimate("value", runs[name])
        else:  # a metric of the user's own that reaches 1 and never passes it is taken for a share
            is_share = name not in METRICS and runs[name].max(initial=0) == 1
            found = estimate("value", runs[name], 0, 1 if is_share else about.most)
        counts = _counts(methods[algorithm])
        yield {"algorithm": algorithm, **found, **counts, "compared": len(runs)}


def _percentile(runs: Runs, percentile: float) -> dict[str, float]:
    """With Woodruff's interval: that of the share of users below it, mapped back to rates.

    The users of one draw are not independent, so the share's spread is taken over whole draws.
    """
    (value,), low, high = _rate_percentiles(runs, [percentile]), math.nan, math.nan
    share = estimate("mean", [_mean([rate <= value for rate in rates]) for rates in runs["rates"]])
    if not math.isnan(half := 100 * (share["ci_high"] - share["mean"])):
        ends = [max(percentile - half, 0), min(percentile + half, 100)]
        low, high = _rate_percentiles(runs, ends)
    return {"value": value, "ci_low": low, "ci_high": high}


def rate_distribution(methods: RunsByMethod) -> Iterator[Line]:
    for name, runs in _shared(methods).items():
        if any(runs["rates"]):
            for percentile, rate in enumerate(_rate_percentiles(runs, range(101))):
                yield {"algorithm": name, "percentile": percentile, "rate": rate}


def paired(methods: RunsByMethod, baseline: str | None = None) -> Iterator[Line]:
    """Each method less its baseline, draw by draw, over the draws that both answered."""
    pairs = [(baseline, name) for name in methods if name != baseline] if baseline else None
    for base, name in itertools.combinations(methods, 2) if pairs is None else pairs:
        theirs, ours = _shared({one: methods[one] for one in (base, name)}).values()
        gains = ours["utility"] - theirs["utility"] if len(ours) and len(theirs) else []
        line: Line = {"algorithm": name, "baseline": base, **estimate("difference", gains)}
        line["pairs"] = len(gains)
        for prefix, counts in (("", _counts(methods[name])), ("baseline_", _counts(methods[base]))):
            line |= {prefix + key: counts[key] for key in ("failed", "unfinished")}
        yield line


def _is_counted(runs: Runs, cost: str) -> bool:
    """In every draw: a sweep that was begun in format 1 has wire bytes only in the later ones."""
    spent = runs[f"{cost}_history"]
    return any(spent) and list(map(len, spent)) == list(map(len, runs["history"]))


def at_budgets(
    methods: RunsByMethod, budgets: Mapping[str, Sequence[float] | None]
) -> Iterator[Line]:
    """The utility of the last state that each draw had reached within each budget, by cost.

    The mean is left empty unless every draw had reached some state, for a mean over the cheap
    draws alone would flatter the method.
    """
    shared = _shared(methods)
    for cost, listed in budgets.items():
        counted = {name: runs for name, runs in methods.items() if _is_counted(runs, cost)}
        ladder = _ladder(counted.values(), cost) if listed is None else listed
        for budget, name in itertools.product(ladder, counted):
            runs = shared[name]
            utilities, is_cut = runs["utility"].copy(), runs[cost] > budget
            for at in np.flatnonzero(is_cut):
                states = bisect.bisect_right(runs[f"{cost}_history"][at], budget)
                utilities[at] = runs["history"][at][states - 1] if states else math.nan
            yield {
                "cost": cost,
                "budget": budget,
                "algorithm": name,
                **estimate("utility", utilities, 0),
                "within": np.isfinite(utilities).sum(),
                **_counts(methods[name]),
                "estimated": runs["history_is_estimate"][is_cut].any(),
            }


def _ladder(methods: Collection[Runs], cost: str) -> list[float]:
    """1, 2, 5, 10 ... from the cheapest first state to the dearest finish."""
    histories = (history for runs in methods for history in runs[f"{cost}_history"])
    low = min((spent for history in histories for spent in history if spent > 0), default=0)
    if not low:
        return []
    high = max(np.nanmax(runs[cost]) for runs in methods)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    top = min(step for step in steps if step >= high)
    return [step for step in steps if low <= step <= top]


def to_target(methods: RunsByMethod, share: float) -> Iterator[Line]:
    """The median cost of reaching `share` of the best utility that any method found on each draw.

    A draw that never gets there, or fails, costs infinity; so the median is empty unless over
    half of the draws get there.
    """
    # A bound has no rates: it finds no beams, so it neither sets the target nor reaches it.
    rivals = {name: runs for name, runs in methods.items() if all(_with(runs)["rates"])}
    target = np.zeros(1 + max(runs["draw"].max(initial=0) for runs in methods.values()))
    for runs in rivals.values():
        np.fmax.at(target, runs["draw"], share * runs["utility"])
    for name, runs in rivals.items():
        # A history may be an estimate, so the final utility decides whether a draw got there.
        reached = runs[runs["utility"] >= target[runs["draw"]]]
        medians = dict.fromkeys(COSTS, math.nan)
        for cost in (cost for cost in COSTS if _is_counted(runs, cost)):
            spent = [_cost_of(target[run["draw"]], run, cost) for run in reached]
            median = np.median(spent + [math.inf] * (len(runs) - len(reached)))
            medians[cost] = median if median < math.inf else math.nan
        yield {
            "algorithm": name,
            "target": share,
            "reached": len(reached),
            **medians,
            **_counts(runs),
            "estimated": runs["history_is_estimate"].any(),
        }


def _cost_of(target: float, run: np.void, cost: str) -> float:
    states = zip(run["history"], run[f"{cost}_history"], strict=True)
    return next((spent for utility, spent in states if utility >= target), run[cost])
