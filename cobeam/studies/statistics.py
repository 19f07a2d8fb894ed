"""Means, percentiles and fair comparisons of a sweep's methods, with 95% intervals.

Each statistic takes `runs`: a frame of the store's rows, with the categories `point` and
`algorithm`. A failed run's numbers are NaN, which pandas leaves out. Each gives a frame with those
two columns, in which a case that has no run yet still has its row.

This module loads without pandas, as the reports of single runs need none.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from cobeam.studies.store import COLUMNS, COSTS, SERIES, Row
from cobeam_base import values
from cobeam_base.errors import require

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

CASE = ["point", "algorithm"]
CONFIDENCE = 0.95
FALL = 0.01
"""A run has fallen if it ends this share below its own peak."""
MEASURES = ["rounds", "values", "messages", "bytes", "wire_bytes", "hops", "seconds"]


@dataclass(frozen=True)
class Metric:
    """A figure of merit that a plot or a table can show."""

    label: str
    is_cost: bool = False
    """Less is better."""
    percentile: float | None = None
    """Of the rates of all users in all draws. Any other metric is a mean over the draws."""


METRICS = {
    "utility": Metric("Mean utility (bit/s/Hz)"),
    "rate_mean": Metric("Mean rate (bit/s/Hz)"),
    "rate_p5": Metric("5th-percentile rate (bit/s/Hz)", percentile=5),
    "rate_p50": Metric("Median rate (bit/s/Hz)", percentile=50),
    "rate_p95": Metric("95th-percentile rate (bit/s/Hz)", percentile=95),
    "worst_rate": Metric("Worst user's rate (bit/s/Hz)"),
    "rounds": Metric("Rounds", is_cost=True),
    "values": Metric("Real values sent", is_cost=True),
    "messages": Metric("Messages", is_cost=True),
    "bytes": Metric("Bytes of messages", is_cost=True),
    "wire_bytes": Metric("Bytes on the wire", is_cost=True),
    "hops": Metric("Hops in sequence", is_cost=True),
    "seconds": Metric("Simulated time (s)", is_cost=True),
}


def metric_name(name: object) -> str:
    if not isinstance(name, str) or name not in METRICS:
        raise values.unknown("metric", name, METRICS)
    return name


def why_absent(metric: str) -> str:
    if METRICS[metric].is_cost:
        return "A study counts every cost with count_traffic = true."
    return "No draw has given an answer yet."


def runs_of(
    rows: Iterable[tuple[int, str, Row]], points: Sequence[int], methods: Sequence[str]
) -> DataFrame:
    """The frame that the statistics take, from each row with its point and method."""
    pandas, empty = require("pandas", "sweep"), np.empty(0)
    columns: dict[str, list[object]] = {name: [] for name in (*CASE, *COLUMNS)}
    for point, method, row in rows:
        cells = point, method, *msgspec.structs.astuple(row)
        for column, cell in zip(columns.values(), cells, strict=True):
            column.append((np.array(cell) if cell else empty) if type(cell) is list else cell)
    types = dict.fromkeys(COLUMNS, float) | dict.fromkeys(SERIES, object)
    types |= {"draw": int, "status": str, "history_is_estimate": bool, "error": str}
    for name, categories in zip(CASE, (points, methods), strict=True):
        types[name] = pandas.CategoricalDtype(categories, ordered=True)
    return _frame(
        {name: pandas.Series(columns.pop(name), dtype=types[name]) for name in [*columns]}
    )


def _frame(data: object, **layout: object) -> DataFrame:
    return require("pandas", "sweep").DataFrame(data, **layout)


def _by_case(runs: DataFrame, **more: Series | int) -> DataFrameGroupBy:
    return (runs[CASE].assign(**more) if more else runs).groupby(CASE, observed=False)


def estimate(name: str, samples: Series | SeriesGroupBy | DataFrameGroupBy) -> dict[str, Series]:
    """The mean, and the ends of its 95% confidence interval by Student's t. NaN where unknown."""
    from scipy.special import stdtrit

    mean, half = samples.mean(), stdtrit(samples.count() - 1, (1 + CONFIDENCE) / 2) * samples.sem()
    return {name: mean, "ci_low": mean - half, "ci_high": mean + half}


def _counts(runs: DataFrame) -> DataFrame:
    failed, unfinished = runs.status == "failed", runs.status == "max-rounds"
    return _by_case(runs, draws=1, failed=failed, unfinished=unfinished).sum()


def summary(runs: DataFrame) -> DataFrame:
    cases = _by_case(runs)
    # A user with no direct link has the rate zero, which the worst rate leaves out.
    unserved = ~runs.rates.map(np.ndarray.all).astype(bool) & (runs.worst_rate > 0)
    table = _frame(estimate("utility", cases.utility)).join(_counts(runs))
    table["unserved"] = _by_case(runs, unserved=unserved).unserved.sum()
    low = {case: np.percentile(np.concatenate(rates), 5) for case, rates in _rates(runs).items()}
    table["rate_p5"] = [low.get(case, math.nan) for case in table.index]
    return table.join(cases[MEASURES].mean()).reset_index()


def _rates(runs: DataFrame) -> dict[tuple[int, str], list[np.ndarray]]:
    """Each draw's rates, for the cases that have any. Those of a bound have none."""
    cases = runs.loc[runs.rates.map(len) > 0, [*CASE, "rates"]].groupby(CASE, observed=True)
    return {case: list(rates) for case, rates in cases.rates}


def metric(runs: DataFrame, name: str) -> DataFrame:
    counts = _counts(runs)
    if (percentile := METRICS[name].percentile) is not None:
        found = {case: _percentile(rates, percentile) for case, rates in _rates(runs).items()}
        rows = [found.get(case, [math.nan] * 3) for case in counts.index]
        table = _frame(rows, index=counts.index, columns=["value", "ci_low", "ci_high"])
    else:
        samples = _mean_rates(runs) if name == "rate_mean" else runs[name]
        table = _frame(estimate("value", _by_case(runs, value=samples).value))
    return table.join(counts).reset_index()


def _mean_rates(runs: DataFrame) -> Series:
    return runs.rates.map(lambda rates: rates.mean() if len(rates) else math.nan).astype(float)


def _percentile(by_draw: list[np.ndarray], percentile: float) -> list[float]:
    """With Woodruff's interval: that of the share of users below it, mapped back to rates.

    The users of one draw are not independent, so the share's spread is taken over whole draws.
    """
    rates = np.concatenate(by_draw)
    value = np.percentile(rates, percentile)
    shares = _frame({"below": [np.mean(one <= value) for one in by_draw]})
    share = estimate("mean", shares.below)
    if math.isnan(half := 100 * (share["ci_high"] - share["mean"])):
        return [value, math.nan, math.nan]
    return [value, *np.percentile(rates, np.clip([percentile - half, percentile + half], 0, 100))]


def rate_distribution(runs: DataFrame) -> DataFrame:
    rows = [
        (*case, percentile, rate)
        for case, rates in _rates(runs).items()
        for percentile, rate in enumerate(np.percentile(np.concatenate(rates), range(101)))
    ]
    return _frame(rows, columns=[*CASE, "percentile", "rate"])


def paired(runs: DataFrame, baseline: str | None = None) -> DataFrame:
    """Each method less its baseline, draw by draw, over the draws that both answered."""
    ours = runs[[*CASE, "draw", "utility"]]
    theirs = ours.rename(columns={"algorithm": "baseline", "utility": "theirs"})
    both = ours.merge(theirs, on=["point", "draw"])
    keys = [both.point, both.baseline, both.algorithm]
    gains = (both.utility - both.theirs).groupby(keys, observed=False)
    table = _frame(estimate("difference", gains) | {"pairs": gains.count()})
    table = table.swaplevel().reset_index()
    if baseline is None:
        table = table[table.baseline < table.algorithm]  # each pair once, in the study's order
    else:
        table = table[(table.baseline == baseline) & (table.algorithm != baseline)]
    setbacks = _counts(runs).drop(columns="draws")
    table = table.join(setbacks, on=CASE)
    return table.join(setbacks.add_prefix("baseline_"), on=["point", "baseline"])


def _states(runs: DataFrame, cost: str) -> DataFrame:
    """The `utility` after each round and at the end, and the cost `spent` by then, by run.

    A case counts only if all its answers have this cost. A sweep that was begun in format 1 has
    wire bytes only in its later draws.
    """
    if runs[cost].isna().all():
        return _frame([])
    lengths = runs.history.map(len)
    whole = _by_case(runs, whole=runs[f"{cost}_history"].map(len) == lengths).whole.transform("all")
    own = runs.loc[whole & (lengths > 0), ["history", "utility", f"{cost}_history", cost]]
    states = {
        "utility": np.concatenate([*own.history, own.utility]),
        "spent": np.concatenate([*own[f"{cost}_history"], own[cost]]),
    }
    return _frame(states, index=own.index.repeat(lengths[own.index]).append(own.index))


def at_budgets(runs: DataFrame, budgets: Mapping[str, Sequence[float] | None]) -> DataFrame:
    """The utility of the last state that each draw had reached within each budget, by cost.

    The mean is left empty unless every draw had reached some state, for a mean over the cheap
    draws alone would flatter the method. None stands for the budgets 1, 2, 5, 10 ... from a
    point's cheapest first state to its dearest finish.
    """
    counts, tables = _counts(runs), {}
    for cost, listed in budgets.items():
        if (states := _states(runs, cost)).empty:
            continue
        spent = states.spent[states.spent > 0]
        ranges = spent.groupby(runs.point[spent.index].to_numpy()).agg(["min", "max"])
        ladders = {point: _ladder(low, high) for point, low, high in ranges.itertuples()}
        wanted = sorted(set().union(*ladders.values()) if listed is None else set(listed))
        if not wanted:
            continue
        table = _within(runs, cost, states, wanted)
        if listed is None:
            table = table[[at in ladders.get(point, ()) for point, _, at in table.index]]
        tables[cost] = table
    if not tables:
        return _frame([], columns=CASE)
    table = require("pandas", "sweep").concat(tables, names=["cost"]).reset_index()
    table = table.join(counts, on=CASE)
    means = ["utility", "ci_low", "ci_high"]
    table.loc[table.within < table.draws - table.failed, means] = math.nan
    table = table[["point", "cost", "budget", "algorithm", *means, "within", *counts, "estimated"]]
    return table.sort_values("point", kind="stable")


def _within(runs: DataFrame, cost: str, states: DataFrame, budgets: list[float]) -> DataFrame:
    """By point, algorithm and budget: the mean utility of the draws that have a state within it."""
    first_budget = np.searchsorted(budgets, states.spent)
    latest = states.utility.groupby([states.index, first_budget]).last().unstack()
    latest = latest.reindex(columns=range(len(budgets))).ffill(axis=1).set_axis(budgets, axis=1)
    own = runs.loc[latest.index, [*CASE, cost, "history_is_estimate"]]
    cases = latest.groupby([own.point, own.algorithm], observed=True)
    columns = estimate("utility", cases) | {"within": cases.count()}
    table = _frame({name: one.stack(future_stack=True) for name, one in columns.items()})
    table = table.rename_axis([*CASE, "budget"])
    # A history may be an estimate, but a run's final utility never is.
    estimated_until = _by_case(own, cost=own[cost].where(own.history_is_estimate)).cost.max()
    table["estimated"] = table.join(estimated_until).cost > table.index.get_level_values("budget")
    return table.sort_index(level=["point", "budget"])


def _ladder(low: float, high: float) -> list[float]:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    top = min(step for step in steps if step >= high)
    return [step for step in steps if low <= step <= top]


def to_target(runs: DataFrame, share: float) -> DataFrame:
    """The median cost of reaching `share` of the best utility that any method found on each draw.

    A draw that never gets there, or fails, costs infinity; so the median is empty unless over
    half of the draws get there.
    """
    # A bound has no rates: it finds no beams, so it neither sets the target nor reaches it.
    is_bound = runs.utility.notna() & (runs.rates.map(len) == 0)
    by_draw = runs.utility.mask(is_bound).groupby([runs.point, runs.draw], observed=True)
    target = share * by_draw.transform("max")
    # A history may be an estimate, so the final utility decides whether a draw got there.
    reached = runs.utility >= target
    spent = dict.fromkeys(COSTS, math.nan)
    for cost in COSTS:
        if not (states := _states(runs, cost)).empty:
            there = states.spent[states.utility.to_numpy() >= target[states.index].to_numpy()]
            spent[cost] = there.groupby(level=0).first().reindex(runs.index).where(reached, np.inf)
    flags = _by_case(
        runs, reached=reached, estimated=runs.history_is_estimate, bound=is_bound
    ).sum()
    table = _frame({"target": share, "reached": flags.reached})
    table = table.join(_by_case(runs, **spent).median().replace(np.inf, math.nan))
    table = table.join(_counts(runs)).assign(estimated=flags.estimated > 0)
    return table[flags.bound == 0].reset_index()


def troubles(runs: DataFrame, users_own: Sequence[str]) -> DataFrame:
    """By case, what the caveats tell of. Only the methods `users_own` are checked for falls."""
    failed = runs[runs.status == "failed"].drop_duplicates(CASE)
    histories = runs.history[runs.algorithm.isin(users_own)]
    lost = histories.map(lambda one: 1 - one[-1] / one.max() if one.max(initial=0) > 0 else 0)
    falls = lost[lost > FALL].astype(float)
    older = runs.bytes.notna() & runs.wire_bytes.isna()  # format 1 did not count wire bytes
    errors = failed.draw.map("draw {}: ".format).astype(object) + failed.error.astype(object)
    table = _by_case(runs, fall=falls, older=older, counted=runs.bytes, error=errors).agg(
        falls=("fall", "count"),
        lost=("fall", "sum"),
        older=("older", "sum"),
        counted=("counted", "count"),
        error=("error", "first"),
    )
    return table.reset_index()
