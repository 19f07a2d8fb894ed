"""The nested parts of a result as checked arrays. Loading a result checks only its top level."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam.reporting.style import Unavailable
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from protocol.settings import entry_or_blank

_LARGEST = 1e30  # far above any true figure, and far below where axis limits overflow


@contextlib.contextmanager
def reading(part: str, of: str = "result") -> Iterator[None]:
    try:
        yield
    except (LookupError, AttributeError, TypeError, ValueError, OverflowError):
        raise InputError(f"the {of} is damaged in {part}. Save it again.") from None


def numbers(values: Any, shape: tuple[int, ...] | None = None, signed: bool = False) -> np.ndarray:
    array, low = np.array(values, float), -_LARGEST * signed
    if (shape is not None and array.shape != shape) or not np.all(
        (array >= low) & (array < _LARGEST)
    ):
        raise ValueError("wrong shape, or out of range")
    return array


def check(result: Result) -> None:
    """Refuse a result whose main arrays cannot be drawn."""
    for name in ("utility", "rates", "mrt_rates", "history", "rounds", "hops"):
        with reading(name):
            if (value := getattr(result, name)) is not None and not numbers(value).size:
                raise ValueError("empty")
    with reading("beams"):
        numbers(np.abs(np.nan_to_num([slot.beams for slot in result.slots])))
    with reading("traffic"):
        numbers([result.traffic.values, result.traffic.bytes, result.traffic.messages])
    with reading("seconds"):
        numbers(result.seconds.coordination)


def has_traffic(result: Result) -> bool:
    return result.driver != "evaluate"


def total_cost(result: Result, cost: str) -> float:
    return result.seconds.coordination if cost == "seconds" else getattr(result.traffic, cost)


def running_cost(result: Result, cost: str) -> np.ndarray | None:
    """The cost by each entry of the history, or None if the scheme gives its beams in one shot."""
    if not result.costs:
        return None
    with reading("costs"):
        spent = {
            name: numbers(result.costs[name], result.history.shape) for name in (cost, "bytes")
        }
    return spent[cost] if np.ptp(spent["bytes"]) > 0 else None


def link_bytes(result: Result) -> tuple[list[Any], np.ndarray]:
    """The nodes, and the bytes from each (row) to each (column)."""
    links = result.traffic.links
    if not links:
        raise Unavailable("this result counts no traffic: its beams were not found by a run.")
    nodes = _nodes(result, {*links["sender"], *links["receiver"]})
    place = {node: index for index, node in enumerate(nodes)}
    sent = np.zeros((len(nodes), len(nodes)))
    for sender, receiver, size in zip(
        links["sender"], links["receiver"], links["bytes"], strict=True
    ):
        sent[place[sender], place[receiver]] = size
    return nodes, sent


def _nodes(result: Result, named: Any) -> list[Any]:
    roles = [role for role in ("centre", "coordinator") if role in named]
    return [*range(len(result.stations)), *roles]


@dataclass(frozen=True)
class Events:
    """A trace, with each node as its place in `nodes`, and times in seconds."""

    nodes: list[Any]
    flights: np.ndarray
    """(messages, 2, 2): the time and the node, at sending and at arrival."""
    carries_data: np.ndarray
    unreceived: int
    solves: np.ndarray
    """(solves, 2, 2): the time and the node, at the start and at the end."""
    uncertainty: float


def events(result: Result) -> Events:
    if not has_traffic(result):
        raise Unavailable("this result has no messages: its beams were not found by a run.")
    if result.trace is None:
        raise Unavailable(
            "this result has no trace. To get one, run again with "
            "--out result.json --trace trace.json, or with trace=True from Python."
        )
    with reading("trace"):
        messages, solves = result.trace["messages"], result.trace["solves"]
        nodes = _nodes(result, {m[end] for m in messages for end in ("sender", "receiver")})
        row = {node: place for place, node in enumerate(nodes)}
        arrived = [m for m in messages if m["received"] is not None]
        flights = [
            (m["sent"], row[m["sender"]], m["received"], row[m["receiver"]]) for m in arrived
        ]
        spans = [(s["start"], row[s["node"]], s["end"], row[s["node"]]) for s in solves]
        errors = [clock["uncertainty"] or 0 for clock in result.trace["clocks"]]
        has_hub = entry_or_blank(result.algorithm).has_hub
        with_values = ("report", "grant", "finish") if has_hub else ("data",)
        return Events(
            nodes,
            numbers(flights, signed=True).reshape(len(flights), 2, 2),
            np.array([m["kind"] in with_values for m in arrived], bool),
            len(messages) - len(arrived),
            numbers(spans, signed=True).reshape(len(spans), 2, 2),
            float(numbers(errors).max(initial=0)),
        )
