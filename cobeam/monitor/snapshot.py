"""What the monitor shows. The run makes a new Snapshot each time, so its reader needs no lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cobeam_maths.network import Network
from coordinator.record import RunStatus
from coordinator.roster import Presence
from protocol.backhaul.ledger import Totals
from scenarios.layout import Layout

Curve = Sequence[tuple[float, float]]
"""Points of a time in seconds, and a figure."""
_WORST_FIRST = (Presence.LOST, Presence.LEFT_OUT, Presence.LATE, Presence.AWAITED)


@dataclass(frozen=True)
class SchemeFigures:
    name: str
    rates: np.ndarray | None = None
    utility: float | None = None
    sent: Totals = field(default_factory=Totals)
    utility_curve: Curve = ()
    bytes_curve: Curve = ()
    outage: np.ndarray | None = None
    """This and the next are known only in a track."""
    site_kbps: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Snapshot(RunStatus):
    """It holds no channel and no key, so none can be shown. Of a status, a track has the phase."""

    kind: Literal["run", "continuous", "track"]
    name: str
    utility: str
    network: Network
    schemes: Sequence[SchemeFigures]
    """Only a track has several. The map and the table of stations show the first."""
    taken_at: float
    """On the monotonic clock."""
    layout: Layout | None = None
    counts: Mapping[str, int] = field(default_factory=dict)
    """How far it has got: the `round`, `epoch`, `instant` or `instants`."""

    def in_trouble(self) -> list[int]:
        """The agents that are not simply present, the worst first."""
        troubled = [node for node, found in self.presence.items() if found is not Presence.PRESENT]
        return sorted(troubled, key=lambda node: _WORST_FIRST.index(self.presence[node]))

    def station_rates(self) -> np.ndarray:
        """(K,): the mean over each station's users. NaN if it has none, or if there is no rate."""
        network, rates = self.network, self.schemes[0].rates
        if rates is None:
            return np.full(network.stations, np.nan)
        users = np.bincount(network.serving, minlength=network.stations)
        total = np.bincount(network.serving, rates, network.stations)
        return total / np.where(users > 0, users, np.nan)
