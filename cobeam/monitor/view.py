"""What the monitor shows. The run makes a new View each time, so its reader needs no lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cobeam_maths.network import Network
from coordinator.glance import Presence
from protocol.backhaul.ledger import Totals
from scenarios.layout import Layout

Curve = Sequence[tuple[float, float]]
"""Points of a time in seconds, and a figure."""
MOST_POINTS = 600
"""A curve keeps only its newest points."""
MOST_EVENTS = 8
GLANCE_PERIOD_S = 0.25
PERCENTILES = (0, 5, 50, 95, 100)
_WORST_FIRST = (Presence.LOST, Presence.LEFT_OUT, Presence.LATE, Presence.AWAITED)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What is being watched. It holds no channel and no key, so none can be shown."""

    kind: Literal["run", "continuous", "track"]
    name: str
    utility: str
    network: Network
    connections: Sequence[tuple[int, int]] = ()
    """Pairs of nodes on the backhaul, if they are few enough to draw."""

    @property
    def basis(self) -> str:
        """What its rates and utilities are."""
        return "delivered" if self.kind == "track" else "promised"


@dataclass(frozen=True, kw_only=True)
class Figures:
    """Of one scheme. Only a track has several."""

    scheme: str
    rates: np.ndarray | None = None
    utility: float | None = None
    sent: Totals = field(default_factory=Totals)
    utility_curve: Curve = ()
    bytes_curve: Curve = ()
    outage: np.ndarray | None = None
    """This and the next are known only in a track."""
    site_kbps: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class View:
    subject: Subject
    phase: str
    schemes: Sequence[Figures]
    """The map and the table of stations show the first."""
    taken_at: float
    """On the monotonic clock."""
    layout: Layout | None = None
    counts: Mapping[str, int] = field(default_factory=dict)
    """How far it has got: the `round`, `epoch`, `instant` or `instants`."""
    presence: Mapping[int, Presence] = field(default_factory=dict)
    """This and the next three are by node. A track has only presence and silence, of its newest
    epoch on real processes."""
    silent_s: Mapping[int, float] = field(default_factory=dict)
    waits_for: Mapping[int, int] = field(default_factory=dict)
    sent: Mapping[int, Totals] = field(default_factory=dict)
    events: Sequence[tuple[float, str]] = ()

    def in_trouble(self) -> list[int]:
        """The agents that are not simply present, the worst first."""
        troubled = [node for node, found in self.presence.items() if found is not Presence.PRESENT]
        return sorted(troubled, key=lambda node: _WORST_FIRST.index(self.presence[node]))

    def station_rates(self) -> np.ndarray:
        """(K,): the mean over each station's users. NaN if it has none, or if there is no rate."""
        network, rates = self.subject.network, self.schemes[0].rates
        if rates is None:
            return np.full(network.stations, np.nan)
        users = np.bincount(network.serving, minlength=network.stations)
        total = np.bincount(network.serving, rates, network.stations)
        return total / np.where(users > 0, users, np.nan)
