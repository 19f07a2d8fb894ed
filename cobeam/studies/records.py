"""The results of one method on some draws, as columns of plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from typing import Any

import numpy as np

from cobeam.results.result import Result
from cobeam_base.errors import CobeamError
from protocol.runtime import storage

STATUSES = ("converged", "max-rounds", "failed")
COSTS = ("values", "bytes", "hops", "seconds", "wire_bytes")
MEASURES = ("rounds", "values", "messages", "bytes", "hops", "seconds", "wire_bytes")
NUMBERS = ("utility", "worst_rate", *MEASURES)
SERIES = ("rates", "history", *(f"{cost}_history" for cost in COSTS))
_SINCE_FORMAT_2 = ("wire_bytes", "wire_bytes_history")
_FIELDS = ("algorithm", "draw", "status", *NUMBERS, *SERIES, "history_is_estimate", "error")
COLUMNS = (*(name for name in _FIELDS if name not in _SINCE_FORMAT_2), *_SINCE_FORMAT_2)

Row = dict[str, Any]


def failure(error: BaseException | str) -> Row:
    named = isinstance(error, CobeamError | str)
    text = str(error) if named else f"{type(error).__name__}: {error}"
    return {"status": "failed", "error": " ".join(text.split())[:1000]}


def row_of(result: Result) -> Row:
    """A cost that the result did not count is left out, and with no cost so are the rounds."""
    rates, history = result.rates.tolist(), result.history.tolist()
    if result.failure or not result.utility + sum(rates) < np.inf:
        return failure(result.failure or "the rates are not finite")
    row = {"status": result.stop, "utility": result.utility, "rates": rates}
    row |= {"history": history, "history_is_estimate": result.history_is_estimate}
    row["worst_rate"] = min(compress(rates, result.served.tolist()), default=0.0)
    totals = vars(result.traffic) | {"hops": result.hops, "seconds": result.seconds.coordination}
    for cost in filter(result.costs.get, COSTS):
        total = totals[cost]
        # Which start is best is known only after the last, so several are charged in full at once.
        spent = result.costs[cost] if result.settings["starts"] == 1 else [total] * len(history)
        row |= {"rounds": result.rounds, cost: total, f"{cost}_history": spent}
    return row | ({"messages": result.traffic.messages} if "bytes" in row else {})


@dataclass(frozen=True)
class Records:
    """A number that was not measured is NaN. A series is held end to end, with its lengths."""

    arrays: Mapping[str, np.ndarray]
    errors: list[str]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Records":
        arrays: dict[str, np.ndarray] = {
            "draw": np.array([row["draw"] for row in rows], np.int64),
            "status": np.array([STATUSES.index(row["status"]) for row in rows], np.int8),
            "history_is_estimate": np.array([r.get("history_is_estimate") for r in rows], bool),
        }
        for name in NUMBERS:
            arrays[name] = np.array([row.get(name, np.nan) for row in rows], float)
        for name in SERIES:
            parts = [row.get(name, ()) for row in rows]
            arrays[name] = np.array(list(chain.from_iterable(parts)), float)
            arrays[f"{name}_lengths"] = np.array(list(map(len, parts)), np.int32)
        return cls(arrays, [row.get("error", "") for row in rows])

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        parts = parts or [cls.of([])]
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0].arrays}
        return cls(arrays, [error for part in parts for error in part.errors])

    @classmethod
    def from_bytes(cls, data: bytes, stamp: str) -> "Records":
        """Raises ValueError for anything that `to_bytes` did not write with this stamp."""
        try:
            found = storage.loads(data)
            if found.get("stamp", "") != stamp:
                raise ValueError("of another study")
            if "wire_bytes" not in found:  # format 1 did not count them
                blank = cls.of([failure("") | {"draw": 0}] * len(found["errors"])).arrays
                found |= {name: blank[name] for name in blank if name.startswith("wire_bytes")}
            model = cls.of([]).arrays
            arrays = {name: found[name].astype(like.dtype) for name, like in model.items()}
            records = cls(arrays, list(map(str, found["errors"])))
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(str(error)) from None
        for name, array in arrays.items():
            size = arrays[f"{name}_lengths"].sum() if name in SERIES else len(records)
            if array.shape != (size,):
                raise ValueError(f"{name} has the wrong length")
        if not set(arrays["status"].tolist()) <= set(range(len(STATUSES))):
            raise ValueError("unknown status")
        return records

    def to_bytes(self, stamp: str) -> bytes:
        return storage.dumps({**self.arrays, "errors": self.errors, "stamp": stamp})

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    @property
    def answered(self) -> np.ndarray:
        return self["status"] != STATUSES.index("failed")

    def setbacks(self) -> dict[str, int]:
        _, unfinished, failed = np.bincount(self["status"], minlength=len(STATUSES)).tolist()
        return {"failed": failed, "unfinished": unfinished}

    def counts(self) -> dict[str, int]:
        return {"draws": len(self), **self.setbacks()}

    def bounds(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Where each draw's part of a series begins and ends."""
        ends = np.cumsum(self[f"{name}_lengths"])
        return ends - self[f"{name}_lengths"], ends

    def column(self, name: str) -> list[Any]:
        """One cell for each draw."""
        if name == "status":
            return [STATUSES[status] for status in self[name].tolist()]
        if name in SERIES:
            series, (begins, ends) = self[name], self.bounds(name)
            return [series[part] for part in map(slice, begins.tolist(), ends.tolist())]
        return self.errors if name == "error" else self[name].tolist()


def records_of(draws: range, solve: Callable[[range], list[Row]], together: bool) -> Records:
    """A failure is a result too. Among draws solved `together`, halving finds those at fault."""

    def rows(some: range) -> list[Row]:
        try:
            return [row | {"draw": draw} for draw, row in zip(some, solve(some), strict=True)]
        except MemoryError:
            raise
        except Exception as error:  # whatever the numerics or a user's method raise
            if len(some) == 1:
                return [failure(error) | {"draw": some[0]}]
        return rows(some[: len(some) // 2]) + rows(some[len(some) // 2 :])

    return Records.of(rows(draws) if together else [rows(range(d, d + 1))[0] for d in draws])
