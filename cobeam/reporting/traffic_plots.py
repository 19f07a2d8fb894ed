"""What a run sent: the bytes on each link, and a timeline of messages and solves."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cobeam.reporting import style
from cobeam.reporting.style import Chart, Unavailable
from cobeam.results.result import Result
from cobeam.results.trace import Trace
from cobeam.results.traffic import Node
from cobeam_base.options import flags_are_typed, spelt
from protocol.settings import entry_or_blank

MOST_CELLS_NAMED = 8
MOST_NODES_IN_MATRIX = 256
MOST_LINES = 600
ROUNDS_SHOWN = 2


def has_traffic(result: Result) -> bool:
    return result.driver != "evaluate"


def running_cost(result: Result, cost: str) -> np.ndarray | None:
    """The cost by each entry of the history, or None if the scheme gives its beams in one shot."""
    is_iterative = len(set(result.costs.get("bytes", ()))) > 1
    return np.array(result.costs[cost], float) if is_iterative and cost in result.costs else None


def _nodes(result: Result, named: Collection[Node]) -> list[Node]:
    """The stations, and then those of the other roles that are named."""
    roles: list[Node] = ["centre", "coordinator"]
    return [*range(len(result.stations)), *(role for role in roles if role in named)]


def _node_ticks(nodes: list[Node]) -> tuple[list[float], list[str]]:
    """Ticks for the roles, and for as many stations as fit."""
    stations = sum(isinstance(node, int) for node in nodes)
    names = ["coord." if node == "coordinator" else str(node) for node in nodes]
    if len(nodes) <= 12:
        return list(range(len(nodes))), names
    even = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, stations)
    places = [int(place) for place in even if place < 0.88 * stations]
    roles = ", ".join(names[stations:])
    return [*places, (stations + len(nodes) - 1) / 2], [*map(str, places), roles]


def traffic(result: Result, figure: Chart) -> None:
    if len(result.stations) > MOST_NODES_IN_MATRIX and result.traffic.by_node:
        _by_site(result, figure)
        return
    if not (links := result.traffic.links):
        raise Unavailable("this result counts no traffic: its beams were not found by a run.")
    nodes = _nodes(result, {*links["sender"], *links["receiver"]})
    row = {node: place for place, node in enumerate(nodes)}
    sent = np.zeros((len(nodes), len(nodes)))
    sent[[row[n] for n in links["sender"]], [row[n] for n in links["receiver"]]] = links["bytes"]
    axes = figure.panel("Receiver", "Sender", 2.9)
    most = sent.max() or 1
    least = sent[sent > 0].min(initial=most)
    norm = LogNorm(least, most) if most > 30 * least else Normalize(0, most)
    # PDF viewers blur an image of a few pixels, and resampling a large one would drop links.
    sampling = "nearest" if len(nodes) < 200 else "none"
    image = axes.imshow(np.ma.masked_equal(sent, 0), "cividis_r", norm, interpolation=sampling)
    if len(nodes) <= MOST_CELLS_NAMED:
        for sender, receiver in np.argwhere(sent):
            size = sent[sender, receiver]
            ink = "white" if norm(size) > 0.45 else "black"
            text = style.tick_text(size)
            axes.text(receiver, sender, text, ha="center", va="center", color=ink, fontsize=6)
    axes.spines[["left", "bottom"]].set_position(("outward", 2))  # or they hide a thin last row
    places, names = _node_ticks(nodes)
    axes.set_yticks(places, names)
    axes.set_xticks(places, names)
    for label in axes.get_xticklabels():
        label.set_rotation(0 if label.get_text().isdigit() or len(nodes) < 7 else 90)
    axes.figure.colorbar(image, label="Traffic (bytes)", format=FuncFormatter(style.tick_text))
    figure.caption = (
        "The bytes sent on each link, control messages and framing included. Numbers on the axes "
        "are stations, and a white link carried nothing."
    )
    if not result.traffic.complete:
        figure.caption += " What the nodes out of reach sent is missing."


def _by_site(result: Result, figure: Chart) -> None:
    """In a city, a matrix of links would be nearly empty, and too large to draw."""
    stations = len(result.stations)
    nodes, sizes = result.traffic.by_node["nodes"], result.traffic.by_node["wire_bytes"]
    roles = zip(nodes[stations:], sizes[stations:], strict=True)
    others = [f" The {role} has {size:,}." for role, size in roles]
    axes = figure.gridded("Sent and received, on the wire (bytes)", "Stations")
    axes.hist(sizes[:stations], 20, color=style.BLUE)
    axes.xaxis.set_major_formatter(style.tick_text)
    figure.caption = "The wire bytes at each station." + "".join(others)


class _Events(NamedTuple):
    """A trace, with each node as its place in `nodes`, and times in seconds."""

    nodes: list[Node]
    flights: np.ndarray
    """(messages, 2, 2): the time and the node, at sending and at arrival."""
    carries_values: np.ndarray
    solves: np.ndarray
    """(solves, 2, 2): the time and the node, at the start and at the end."""


def _events(result: Result, trace: Trace) -> _Events:
    arrived = [m for m in trace["messages"] if m["received"] is not None]
    named = {node for m in trace["messages"] for node in (m["sender"], m["receiver"])}
    nodes = _nodes(result, named | {solve["node"] for solve in trace["solves"]})
    row = {node: place for place, node in enumerate(nodes)}
    flights = [(m["sent"], row[m["sender"]], m["received"], row[m["receiver"]]) for m in arrived]
    solves = [(s["start"], row[s["node"]], s["end"], row[s["node"]]) for s in trace["solves"]]
    has_hub = entry_or_blank(result.algorithm).has_hub
    with_values = ("report", "grant", "finish") if has_hub else ("data",)
    return _Events(
        nodes,
        np.array(flights, float).reshape(-1, 2, 2),
        np.array([m["kind"] in with_values for m in arrived], bool),
        np.array(solves, float).reshape(-1, 2, 2),
    )


def timeline(result: Result, figure: Chart) -> None:
    if not has_traffic(result):
        raise Unavailable("this result has no messages: its beams were not found by a run.")
    if (trace := result.trace) is None:
        raise Unavailable(
            "this result has no trace. To get one, run again with "
            f"{spelt('trace', 'trace.json' if flags_are_typed() else True)}, and save the result."
        )
    events = _events(result, trace)
    times = np.r_[0, events.flights[..., 0].ravel(), events.solves[..., 0].ravel()]
    end = float(times.max()) or 1.0
    spent = running_cost(result, "seconds")
    windows = [("The whole run", end)]
    if spent is not None and len(spent) > ROUNDS_SHOWN + 2 and 0 < spent[ROUNDS_SHOWN] < end:
        windows.append((f"To the end of round {ROUNDS_SHOWN}", spent[ROUNDS_SHOWN]))
    grid = figure.panels(len(windows), 1, 0.5 + 1.7 * len(windows), 5.0)
    for axes, (title, until) in zip(grid, windows, strict=True):
        _draw_window(axes, events, title, until)
    grid[-1].set_xlabel("Simulated time (s)" if result.seconds.simulated else "Time (s)")
    figure.caption = (
        "A line runs from a message's sender to its receiver, and a bar is a solve, widened if it "
        "is too short to see. Time starts when all have joined."
    )
    if not result.seconds.simulated:
        uncertainty = max((clock["uncertainty"] or 0 for clock in trace["clocks"]), default=0)
        figure.caption += (
            " Clocks are aligned from round trips, to within "
            f"{1e3 * uncertainty:.2g} ms of the coordinator's."
        )
    if unreceived := len(trace["messages"]) - len(events.flights):
        figure.caption += f" Messages with no recorded arrival, not drawn: {unreceived:,}."


def _draw_window(axes: Axes, events: _Events, title: str, until: float) -> None:
    sent, received = events.flights[..., 0].T
    inside = ((sent >= 0) | (received > 0)) & (sent <= until)
    chosen = np.flatnonzero(inside)
    if len(chosen) > MOST_LINES:  # at random, as every n-th would fall in step with the rounds
        title += f" ({MOST_LINES} of {len(chosen):,} messages, picked at random)"
        chosen = np.random.default_rng(0).choice(chosen, MOST_LINES, replace=False)
    flights, data = events.flights[chosen], events.carries_values[chosen]
    width = 0.6 if len(chosen) < 200 else 0.3
    control = LineCollection(
        list(flights[~data]), color=style.GREY, linestyle=(0, (3, 2)), lw=width
    )
    values = LineCollection(list(flights[data]), color=style.BLUE, lw=width)
    axes.add_collection(control).set_label("control message")
    axes.add_collection(values).set_label("message of values")
    solves = events.solves[events.solves[:, 0, 0] <= until]
    # Widening may fill only a tenth of a row, or an idle station would look busy.
    shortest = until / max(300, 10 * len(solves) / len(events.nodes))
    solves[:, 1, 0] = np.maximum(solves[:, 1, 0], solves[:, 0, 0] + shortest)
    thickness = min(6.0, max(0.4, 70 / len(events.nodes)))
    bars = LineCollection(list(solves), color=style.RED, lw=thickness, zorder=3, label="solve")
    bars.set_snap(False)
    bars.set_rasterized(len(solves) > 3 * MOST_LINES)
    axes.add_collection(bars)
    axes.set_yticks(*_node_ticks(events.nodes))
    margin = 0.5 * math.ceil(len(events.nodes) / 30)
    axes.set(
        xlim=(-0.01 * until, 1.01 * until),
        ylim=(len(events.nodes) - 1 + margin, -margin),
        ylabel="Station",
    )
    axes.set_title(title)
    axes.locator_params(axis="x", nbins=6)
    axes.grid(axis="y")
