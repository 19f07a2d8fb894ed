"""The figures of merit that a plot or a table of a sweep can show, each with a 95% interval."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cobeam.studies import statistics
from cobeam.studies.records import Records, Row
from cobeam_base import values


@dataclass(frozen=True)
class Metric:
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


def checked(name: object) -> str:
    if not isinstance(name, str) or name not in METRICS:
        raise values.unknown("metric", name, METRICS)
    return name


def rows(methods: statistics.Methods, name: str) -> Iterator[Row]:
    for algorithm, records in methods.items():
        if (percentile := METRICS[name].percentile) is not None:
            found = _percentile(records, percentile)
        elif name == "rate_mean":
            found = statistics.estimate("value", _mean_by_draw(records, records["rates"]))
        else:
            found = statistics.estimate("value", records[name][records.answered])
        yield {"algorithm": algorithm, **found, **records.counts()}


def _mean_by_draw(records: Records, by_user: np.ndarray) -> np.ndarray:
    users = records["rates_lengths"]
    return statistics.tally(records, "rates", by_user)[users > 0] / users[users > 0]


def _percentile(records: Records, percentile: float) -> Row:
    """Woodruff's interval: that of the share of users below the percentile, mapped back to rates.

    The users of one draw are not independent, so the share's spread is taken over whole draws.
    """
    rates = records["rates"]
    value = low = high = float(np.percentile(rates, percentile)) if len(rates) else math.nan
    share = statistics.estimate("mean", _mean_by_draw(records, rates <= value))
    if math.isnan(half := 100 * (share["ci_high"] - share["mean"])):
        low = high = math.nan
    else:
        low, high = np.percentile(rates, np.clip([percentile - half, percentile + half], 0, 100))
    return {"value": value, "ci_low": low, "ci_high": high}
