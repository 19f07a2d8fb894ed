"""Means, percentiles and fair comparisons of the methods at one grid point, with 95% intervals.

Each statistic takes every method's rows, one for each draw, and gives the lines of a table. Means
are over the draws that all the methods answered, or the one that fails the hard draws would win.
"""

import bisect
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cobeam.studies.store import COSTS, Row
from cobeam_base import values
from cobeam_maths.utility import percentiles

CONFIDENCE = 0.95
MEASURES = ("rounds", "values", "messages", "bytes", "wire_bytes", "hops", "seconds")
_AVERAGED = ("utility_mbps", "sum_rate", "jain", "total_power", "true_outage", "delivered")

RowsByMethod = Mapping[str, Sequence[Row]]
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


def estimate(
    name: str, samples: Sequence[float], least: float = -math.inf, most: float = math.inf
) -> dict[str, float]:
    """The mean, and the ends of its 95% interval by Student's t, as far as they are possible."""
    from scipy.special import stdtrit

    count, mean, half = len(samples), _mean(samples), math.nan
    if count > 1:
        half = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(samples, ddof=1) / count**0.5
    low, high = np.clip([mean - half, mean + half], least, most).tolist()
    return {name: mean, "ci_low": low, "ci_high": high}


def _shared(methods: RowsByMethod, column: str = "utility") -> RowsByMethod:
    """The rows of the draws on which all methods have this column, but for those with none."""
    known = {
        name: [row for row in rows if not math.isnan(row.cell(column))]
        for name, rows in methods.items()
    }
    draws = [{row.draw for row in rows} for rows in known.values() if rows]
    shared = set.intersection(*draws) if draws else set()
    return {name: [row for row in rows if row.draw in shared] for name, rows in known.items()}


def _mean(samples: Sequence[float]) -> float:
    return math.fsum(samples) / len(samples) if samples else math.nan


def _answered(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.status != "failed"]


def _counts(rows: Sequence[Row]) -> dict[str, int]:
    ends = [row.status for row in rows]
    return {
        "draws": len(rows),
        "failed": ends.count("failed"),
        "unfinished": ends.count("max-rounds"),
    }


def _rate_percentiles(rows: Sequence[Row], levels: Sequence[float]) -> list[float]:
    """Of the rates of all users in all draws."""
    rates = np.fromiter(itertools.chain.from_iterable(row.rates for row in rows), float)
    return percentiles(rates if rates.size else [math.nan], levels).tolist()


def summary(methods: RowsByMethod, own: Sequence[str] = ()) -> Iterator[Line]:
    """`own` names the user's metrics."""
    shared = _shared(methods)
    means: dict[str, dict[str, float]] = {name: {} for name in methods}
    for column in (*_AVERAGED, *own, *MEASURES):
        for name, rows in _shared(shared, column).items():
            means[name][column] = _mean([row.cell(column) for row in rows])
    for name, rows in shared.items():
        yield {
            "algorithm": name,
            **estimate("utility", [row.utility for row in rows], 0),
            **_counts(methods[name]),
            "compared": len(rows),
            # A user with no direct link has the rate zero, which the worst rate leaves out.
            "unserved": sum(0 in row.rates and row.worst_rate > 0 for row in rows),
            "rate_p5": _rate_percentiles(rows, [5])[0],
            **means[name],
        }


def metric(methods: RowsByMethod, name: str) -> Iterator[Line]:
    about = metric_of(name)
    column = name if about.percentile is None else "rate_mean"
    for algorithm, rows in _shared(_shared(methods), column).items():
        samples = [row.cell(column) for row in rows]
        if about.percentile is not None:
            found = _percentile(rows, about.percentile)
        elif min(samples, default=0) < 0:
            found = estimate("value", samples)
        else:  # a metric of the user's own that reaches 1 and never passes it is taken for a share
            is_share = name not in METRICS and max(samples, default=0) == 1
            found = estimate("value", samples, 0, 1 if is_share else about.most)
        yield {
            "algorithm": algorithm,
            **found,
            **_counts(methods[algorithm]),
            "compared": len(rows),
        }


def _percentile(rows: Sequence[Row], percentile: float) -> dict[str, float]:
    """With Woodruff's interval: that of the share of users below it, mapped back to rates.

    The users of one draw are not independent, so the share's spread is taken over whole draws.
    """
    (value,), low, high = _rate_percentiles(rows, [percentile]), math.nan, math.nan
    share = estimate("mean", [_mean([rate <= value for rate in row.rates]) for row in rows])
    if not math.isnan(half := 100 * (share["ci_high"] - share["mean"])):
        low, high = _rate_percentiles(
            rows, [max(percentile - half, 0), min(percentile + half, 100)]
        )
    return {"value": value, "ci_low": low, "ci_high": high}


def rate_distribution(methods: RowsByMethod) -> Iterator[Line]:
    for name, rows in _shared(methods).items():
        if any(row.rates for row in rows):
            for percentile, rate in enumerate(_rate_percentiles(rows, range(101))):
                yield {"algorithm": name, "percentile": percentile, "rate": rate}


def paired(methods: RowsByMethod, baseline: str | None = None) -> Iterator[Line]:
    """Each method less its baseline, draw by draw, over the draws that both answered."""
    pairs = [(baseline, name) for name in methods if name != baseline] if baseline else None
    for base, name in itertools.combinations(methods, 2) if pairs is None else pairs:
        theirs = {row.draw: row.utility for row in _answered(methods[base])}
        both = (row for row in _answered(methods[name]) if row.draw in theirs)
        gains = [row.utility - theirs[row.draw] for row in both]
        line: Line = {"algorithm": name, "baseline": base, **estimate("difference", gains)}
        line["pairs"] = len(gains)
        for prefix, counts in (("", _counts(methods[name])), ("baseline_", _counts(methods[base]))):
            line |= {prefix + key: counts[key] for key in ("failed", "unfinished")}
        yield line


def _is_counted(rows: Sequence[Row], cost: str) -> bool:
    """In every draw: a sweep that was begun in format 1 has wire bytes only in the later ones."""
    return any(row.spent(cost) for row in rows) and all(
        len(row.spent(cost)) == len(row.history) for row in rows
    )


def at_budgets(
    methods: RowsByMethod, budgets: Mapping[str, Sequence[float] | None]
) -> Iterator[Line]:
    """The utility of the last state that each draw had reached within each budget, by cost.

    The mean is left empty unless every draw had reached some state, for a mean over the cheap
    draws alone would flatter the method.
    """
    shared = _shared(methods)
    for cost, listed in budgets.items():
        counted = {name: rows for name, rows in methods.items() if _is_counted(rows, cost)}
        for budget, (name, rows) in itertools.product(
            _ladder(counted, cost) if listed is None else listed, counted.items()
        ):
            answered = shared[name]
            utilities, estimated = [], False
            for row in answered:
                if getattr(row, cost) <= budget:
                    utilities.append(row.utility)
                    continue
                estimated |= row.history_is_estimate
                if states := bisect.bisect_right(row.spent(cost), budget):
                    utilities.append(row.history[states - 1])
            yield {
                "cost": cost,
                "budget": budget,
                "algorithm": name,
                **estimate("utility", utilities if len(utilities) == len(answered) else [], 0),
                "within": len(utilities),
                **_counts(rows),
                "estimated": estimated,
            }


def _ladder(methods: RowsByMethod, cost: str) -> list[float]:
    """1, 2, 5, 10 ... from the cheapest first state to the dearest finish."""
    rows = _answered([row for rows in methods.values() for row in rows])
    low = min((spent for row in rows for spent in row.spent(cost) if spent > 0), default=0)
    if not low:
        return []
    high = max(getattr(row, cost) for row in rows)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    top = min(step for step in steps if step >= high)
    return [step for step in steps if low <= step <= top]


def to_target(methods: RowsByMethod, share: float) -> Iterator[Line]:
    """The median cost of reaching `share` of the best utility that any method found on each draw.

    A draw that never gets there, or fails, costs infinity; so the median is empty unless over
    half of the draws get there.
    """
    # A bound has no rates: it finds no beams, so it neither sets the target nor reaches it.
    methods = {
        name: rows for name, rows in methods.items() if all(r.rates for r in _answered(rows))
    }
    target: dict[int, float] = {}  # by draw
    for row in _answered([row for rows in methods.values() for row in rows]):
        target[row.draw] = max(target.get(row.draw, 0), share * row.utility)
    for name, rows in methods.items():
        # A history may be an estimate, so the final utility decides whether a draw got there.
        reached = [row for row in _answered(rows) if row.utility >= target[row.draw]]
        medians = dict.fromkeys(COSTS, math.nan)
        for cost in (cost for cost in COSTS if _is_counted(rows, cost)):
            spent = [_cost_of(target[row.draw], row, cost) for row in reached]
            median = np.median(spent + [math.inf] * (len(rows) - len(reached)))
            medians[cost] = median if median < math.inf else math.nan
        yield {
            "algorithm": name,
            "target": share,
            "reached": len(reached),
            **medians,
            **_counts(rows),
            "estimated": any(row.history_is_estimate for row in rows),
        }


def _cost_of(target: float, row: Row, cost: str) -> float:
    states = zip(row.history, row.spent(cost), strict=True)
    return next((spent for utility, spent in states if utility >= target), getattr(row, cost))
