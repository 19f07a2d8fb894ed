"""One scheme's epochs: when it chooses beams, when they arrive, and what that costs."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam.results.result import Result
from cobeam.running import run
from cobeam.tracking.options import NEVER
from cobeam.tracking.record import TrackTraffic
from cobeam_base.caveats import Caveat
from protocol.settings import entry_or_blank
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Update:
    result: Result
    estimated_s: float
    """The start of the instant whose estimate it comes from."""
    arrives_s: float


class Updater:
    """Runs a scheme whenever an update is due and its last one has arrived."""

    def __init__(
        self,
        algorithm: run.Algorithm,
        start: Any,
        options: dict[str, Any],
        every: int | str,
    ):
        self._algorithm, self._start, self._options = algorithm, start, options
        self._every = every
        entry = entry_or_blank(run.resolve(algorithm)[0])
        self._goes_on = "warm_start" in entry.options and not options.get("as_published")
        self._last_instant = 0
        self._updates: list[Update] = []  # the one in force, and then those on their way
        self._totals: Counter[str] = Counter()
        self._node_bytes: Counter[int | str] = Counter()
        self._busy_s = 0.0
        self.epochs = 0
        self.caveats: list[Caveat] = []
        """Those of the latest epoch."""

    @property
    def update_ms(self) -> float:
        return 1e3 * self._busy_s / self.epochs

    @property
    def versions(self) -> dict[str, str]:
        return self._updates[0].result.versions

    def during(self, instant: int, period_s: float, known: Scenario) -> list[Update]:
        """The updates that are in force at some time of this instant, in order.

        Estimates that come while an epoch runs are merged: the next begins from the newest.
        """
        begins_s, ends_s = instant * period_s, (instant + 1) * period_s
        self.caveats = []
        if not self._updates:
            self._updates = [Update(self._epoch(known), 0.0, 0.0)]  # there from the start
        elif self._is_due(instant) and self._updates[-1].arrives_s < ends_s:
            result, free_s = self._epoch(known), max(begins_s, self._updates[-1].arrives_s)
            self._updates.append(Update(result, begins_s, free_s + result.seconds.coordination))
            self._last_instant = instant
        while len(self._updates) > 1 and self._updates[1].arrives_s <= begins_s:
            del self._updates[0]
        return [update for update in self._updates if update.arrives_s < ends_s]

    def traffic(self, stations: int, seconds: float) -> TrackTraffic:
        kbps = {node: 8e-3 * size / seconds for node, size in self._node_bytes.items()}
        return {
            "values": self._totals["values"],
            "messages": self._totals["messages"],
            "bytes": self._totals["bytes"],
            "wire_bytes": self._totals["wire_bytes"],
            "site_kbps": [kbps.get(station, 0.0) for station in range(stations)],
            "centre_kbps": sum(rate for node, rate in kbps.items() if isinstance(node, str)),
        }

    def _is_due(self, instant: int) -> bool:
        return self._every != NEVER and instant - self._last_instant >= int(self._every)

    def _epoch(self, known: Scenario) -> Result:
        """A run in memory, whose clock is repeatable, with its own jitter, losses and starts."""
        options = self._options | {"seed": (self._options.get("seed", 0) + self.epochs) % 2**63}
        result = run.run(
            known, algorithm=self._algorithm, start=self._start, in_process=True, **options
        )
        self.caveats = result.caveats
        self._charge(result)
        if self._goes_on:
            self._start = result
        return result

    def _charge(self, result: Result) -> None:
        """The links stay up, so only the first epoch pays for opening and closing them."""
        traffic, nodes = result.traffic, result.traffic.by_node
        saved = (
            np.array(nodes["setup_bytes"]) if self.epochs else np.zeros(len(nodes["nodes"]), int)
        )
        paid = (nodes["wire_bytes"] - saved).tolist()
        self._node_bytes.update(dict(zip(nodes["nodes"], paid, strict=True)))
        self._totals.update(
            values=traffic.values,
            messages=traffic.messages,
            bytes=traffic.bytes,
            wire_bytes=sum(paid) // 2,  # each byte is at two nodes
        )
        self._busy_s += result.seconds.coordination
        self.epochs += 1
