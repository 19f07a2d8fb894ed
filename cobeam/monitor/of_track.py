"""The monitor of a track, fed after each instant, and by the coordinator of each epoch."""

import math
import time
from collections import deque
from dataclasses import replace
from types import TracebackType

import numpy as np

from cobeam.monitor.hooks import Watched
from cobeam.monitor.site import Site
from cobeam.monitor.view import GLANCE_PERIOD_S, MOST_EVENTS, MOST_POINTS, Figures, Subject, View
from cobeam.tracking.record import Delivery, Track
from coordinator.glance import Presence
from protocol.backhaul.ledger import Totals
from protocol.nodes import describe
from scenarios.scenario import Scenario


class TrackMonitor:
    def __init__(self, address: str, first: Scenario, schemes: list[str], utility: str):
        self._utilities = {name: _curve() for name in schemes}
        self._bytes = {name: _curve() for name in schemes}
        self._machine: Watched | None = None
        self._due_at, self._time_s = -math.inf, 0.0
        self._events: deque[tuple[float, str]] = deque(maxlen=MOST_EVENTS)
        view = View(
            subject=Subject(kind="track", name=first.name, utility=utility, network=first.network),
            phase="playing",
            schemes=[Figures(scheme=name) for name in schemes],
            taken_at=time.monotonic(),
            layout=first.layout,
        )
        self._site = Site(address, view)

    def __enter__(self) -> "TrackMonitor":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._glance()
        phase = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        self._site.view = replace(self._site.view, phase=phase if error else "finished")
        self._site.close()

    def watch(self, machine: Watched) -> None:
        if machine is not self._machine:
            self._glance()  # how the epoch before ended
            self._machine = machine
        if time.monotonic() >= self._due_at:
            self._due_at = time.monotonic() + GLANCE_PERIOD_S
            self._glance()

    def show(self, so_far: Track, known: Scenario) -> None:
        self._glance()
        self._time_s = float(so_far.time_s[-1])
        with self._site.harmless():
            self._site.view = replace(
                self._site.view,
                schemes=[self._figures(one, self._time_s) for one in so_far.schemes],
                taken_at=time.monotonic(),
                layout=known.layout,
                counts={"instant": len(so_far.time_s), "instants": so_far.instants},
            )

    def _glance(self) -> None:
        """Every epoch has new processes, so only a loss is an event."""
        if self._machine is None:
            return
        with self._site.harmless():
            glance, last = self._machine.glance(), self._site.view
            shown = {  # only some schemes have a centre, so it appears only when in trouble
                node: presence
                for node, presence in glance.presence.items()
                if node >= 0 or presence in (Presence.LATE, Presence.LOST)
            }
            for node, presence in shown.items():
                if presence is Presence.LOST and last.presence.get(node) is not presence:
                    self._events.append((self._time_s, f"lost: {describe(node)}"))
            self._site.view = replace(
                last,
                presence=shown,
                silent_s=glance.silent_s,
                events=tuple(self._events),
            )

    def _figures(self, delivery: Delivery, time_s: float) -> Figures:
        name, sent = delivery.name, Totals(*(delivery.traffic[count] for count in Totals._fields))
        self._utilities[name].append((time_s, float(delivery.history["utility"][-1])))
        self._bytes[name].append((time_s, sent.bytes))
        return Figures(
            scheme=name,
            rates=delivery.goodput,
            utility=delivery.utility,
            sent=sent,
            utility_curve=tuple(self._utilities[name]),
            bytes_curve=tuple(self._bytes[name]),
            outage=delivery.outage,
            site_kbps=np.array(delivery.traffic["site_kbps"]),
        )


def _curve() -> deque[tuple[float, float]]:
    return deque(maxlen=MOST_POINTS)
