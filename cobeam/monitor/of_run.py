"""The monitor of a run or of a continuous deployment, fed by its coordinator."""

import math
import time
from collections import deque
from dataclasses import replace

from cobeam.monitor.hooks import Watched
from cobeam.monitor.site import Site
from cobeam.monitor.view import GLANCE_PERIOD_S, MOST_EVENTS, MOST_POINTS, Figures, Subject, View
from cobeam_base.values import listed
from coordinator.glance import Glance, Presence
from protocol.backhaul.ledger import Totals
from protocol.job import Job
from protocol.nodes import COORDINATOR, describe
from protocol.runtime.effects import Notice, Progress, Show
from protocol.settings import class_name
from scenarios.scenario import Scenario

_CPU_SHARE = 0.01  # on a large network, glances come less often
_LONGEST_PERIOD_S = 5.0  # as one glance may be charged for a whole garbage collection
_MOST_CONNECTED = 12  # agents whose backhaul can be drawn


class RunMonitor:
    def __init__(
        self, address: str, job: Job, show: Show, scenario: Scenario | None, continuous: bool
    ):
        self._show, self._continuous = show, continuous
        self._machine: Watched | None = None
        self._began = time.monotonic()
        self._due_at = self._affordable_at = -math.inf
        self._epoch = 0
        self._utilities: deque[tuple[float, float]] = deque(maxlen=MOST_POINTS)
        self._bytes: deque[tuple[float, float]] = deque([(0.0, 0)], maxlen=MOST_POINTS)
        self._events: deque[tuple[float, str]] = deque(maxlen=MOST_EVENTS)
        subject = Subject(
            kind="continuous" if continuous else "run",
            name=scenario.name if scenario else "",
            utility=str(job.settings.utility),
            network=job.network,
            connections=_connections(job),
        )
        first = View(
            subject=subject,
            phase="joining",
            schemes=[Figures(scheme=class_name(job.settings.algorithm))],
            taken_at=self._began,
            layout=scenario.layout if scenario else None,
            presence=dict.fromkeys(job.agents, Presence.AWAITED),
        )
        self._site = Site(address, first)

    def watch(self, machine: Watched) -> None:
        self._machine = machine
        if time.monotonic() >= self._due_at:
            self._refresh()

    def show(self, event: Progress | Notice) -> None:
        """The text of a Notice is never served: it may quote whatever a user's method raised."""
        if isinstance(event, Progress) and not self._continuous:
            self._utilities.append((time.monotonic() - self._began, event.utility))
        self._due_at = self._affordable_at
        if time.monotonic() >= self._due_at:
            self._refresh()
        self._show(event)

    def close(self) -> None:
        self._refresh()
        self._site.close()

    def _refresh(self) -> None:
        if self._machine is None:
            return
        now, spent_s = time.monotonic(), time.thread_time()
        with self._site.harmless():
            self._site.view = self._view(now, self._machine.glance())
        cost_s = time.thread_time() - spent_s
        self._affordable_at = now + min(cost_s / _CPU_SHARE, _LONGEST_PERIOD_S)
        self._due_at = max(self._affordable_at, now + GLANCE_PERIOD_S)

    def _view(self, now: float, glance: Glance) -> View:
        last, elapsed = self._site.view, now - self._began
        rates, utility = glance.promises or (None, None)
        sent = Totals(*map(sum, zip(*glance.sent.values(), strict=True)))
        if sent.bytes != self._bytes[-1][1]:
            self._bytes.append((elapsed, sent.bytes))
        counts = {"round": glance.round}
        if glance.epoch is not None:
            counts = {"epoch": glance.epoch, **counts}
            if utility is not None and glance.epoch != self._epoch:
                self._utilities.append((elapsed, utility))
            self._epoch = glance.epoch
        self._note_changes(elapsed, last, glance)
        figures = replace(
            last.schemes[0],
            rates=rates,
            utility=utility,
            sent=sent,
            utility_curve=tuple(self._utilities),
            bytes_curve=tuple(self._bytes),
        )
        return replace(
            last,
            phase=glance.phase,
            schemes=[figures],
            taken_at=now,
            counts=counts,
            presence=glance.presence,
            silent_s=glance.silent_s,
            waits_for=glance.waits_for,
            sent=glance.sent,
            events=tuple(self._events),
        )

    def _note_changes(self, elapsed: float, last: View, glance: Glance) -> None:
        changes: dict[str, list[int]] = {}
        for node, presence in glance.presence.items():
            before = last.presence[node]
            if presence is not before:
                arrival = "joined" if before is Presence.AWAITED else "back"
                word = arrival if presence is Presence.PRESENT else presence
                changes.setdefault(word, []).append(node)
        for word, nodes in changes.items():
            who = listed(map(describe, nodes)) if len(nodes) <= 4 else f"{len(nodes):,} stations"
            self._events.append((elapsed, f"{word}: {who}"))


def _connections(job: Job) -> list[tuple[int, int]]:
    if len(job.agents) > _MOST_CONNECTED:
        return []
    pairs = ((node, peer) for node in job.agents for peer in (COORDINATOR, *job.peers(node)))
    return sorted({(min(pair), max(pair)) for pair in pairs})
