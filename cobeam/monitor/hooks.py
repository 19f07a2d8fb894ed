"""Where a run, a deployment or a track meets its monitor, and its state becomes a Snapshot.

The server and its libraries are imported only if there is a monitor.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

from cobeam.monitor.snapshot import SchemeFigures, Snapshot
from coordinator.record import RunStatus
from coordinator.roster import Presence
from protocol.backhaul.ledger import Totals
from protocol.job import Job
from protocol.runtime.effects import Notice, Progress, Show
from protocol.settings import class_name

if TYPE_CHECKING:
    from cobeam.monitor.server import Server
    from scenarios.scenario import Scenario

MOST_POINTS = 600
"""A curve keeps only its newest points."""
_PERIOD_S = 0.25
_CPU_SHARE = 0.01  # on a large network, snapshots come less often
_LONGEST_PERIOD_S = 5.0  # as one snapshot may be charged for a whole garbage collection


class Watched(Protocol):
    def status(self) -> RunStatus: ...


Watch = Callable[[Watched], None]


class Hooks(NamedTuple):
    show: Show
    """Takes every event."""
    watch: Watch | None = None
    """Takes the coordinator, which must then be metered, as often as the driver likes."""


@contextlib.contextmanager
def monitored(
    address: str | None,
    job: Job,
    show: Show,
    scenario: Scenario | None = None,
    continuous: bool = False,
) -> Iterator[Hooks]:
    """Serve a monitor at `address`, if there is one. Raises InputError if that cannot be."""
    if address is None:
        yield Hooks(show)
        return
    with contextlib.closing(RunMonitor(address, job, show, scenario, continuous)) as monitor:
        yield Hooks(monitor.show, monitor.watch)


def _start_server(address: str, first: Snapshot) -> Server:
    from cobeam.monitor.server import Server

    return Server(address, first)


class RunMonitor:
    """Of a run or a continuous deployment, fed by its coordinator."""

    def __init__(
        self, address: str, job: Job, show: Show, scenario: Scenario | None, continuous: bool
    ):
        self._show, self._continuous = show, continuous
        self._machine: Watched | None = None
        self._began = time.monotonic()
        self._due_at = self._affordable_at = -math.inf
        self._utilities: deque[tuple[float, float]] = deque(maxlen=MOST_POINTS)
        self._bytes: deque[tuple[float, float]] = deque([(0.0, 0)], maxlen=MOST_POINTS)
        first = Snapshot(
            kind="continuous" if continuous else "run",
            name=scenario.name if scenario else "",
            utility=str(job.settings.utility),
            network=job.network,
            phase="joining",
            schemes=[SchemeFigures(class_name(job.settings.algorithm))],
            taken_at=self._began,
            layout=scenario.layout if scenario else None,
            presence=dict.fromkeys(job.agents, Presence.AWAITED),
        )
        self._server = _start_server(address, first)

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
        self._server.close()

    def _refresh(self) -> None:
        if self._machine is None:
            return
        now, spent_s = time.monotonic(), time.thread_time()
        with self._server.contain_faults():
            self._server.snapshot = self._snapshot(now, self._machine.status())
        cost_s = time.thread_time() - spent_s
        self._affordable_at = now + min(cost_s / _CPU_SHARE, _LONGEST_PERIOD_S)
        self._due_at = max(self._affordable_at, now + _PERIOD_S)

    def _snapshot(self, now: float, status: RunStatus) -> Snapshot:
        last, elapsed = self._server.snapshot, now - self._began
        rates, utility = status.promises or (None, None)
        sent = Totals(*map(sum, zip(*status.sent.values(), strict=True)))
        if sent.bytes != self._bytes[-1][1]:
            self._bytes.append((elapsed, sent.bytes))
        counts = {"round": status.round}
        if status.epoch is not None:
            counts = {"epoch": status.epoch, **counts}
            if utility is not None and status.epoch != last.counts.get("epoch", 0):
                self._utilities.append((elapsed, utility))
        figures = replace(
            last.schemes[0],
            rates=rates,
            utility=utility,
            sent=sent,
            utility_curve=tuple(self._utilities),
            bytes_curve=tuple(self._bytes),
        )
        return replace(last, **vars(status), taken_at=now, counts=counts, schemes=[figures])


class TrackMonitor:
    """Of a track, fed after each instant."""

    def __init__(self, address: str, first: Scenario, schemes: list[str], utility: str):
        snapshot = Snapshot(
            kind="track",
            name=first.name,
            utility=utility,
            network=first.network,
            phase="playing",
            schemes=[SchemeFigures(name) for name in schemes],
            taken_at=time.monotonic(),
            layout=first.layout,
        )
        self._server = _start_server(address, snapshot)

    def __enter__(self) -> TrackMonitor:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        phase = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        self._server.snapshot = replace(self._server.snapshot, phase=phase if error else "finished")
        self._server.close()

    def show(self, latest: Sequence[SchemeFigures], known: Scenario, **counts: int) -> None:
        """The curves of `latest` hold only their new points."""
        last = self._server.snapshot
        schemes = [
            replace(
                now,
                utility_curve=[*before.utility_curve, *now.utility_curve][-MOST_POINTS:],
                bytes_curve=[*before.bytes_curve, *now.bytes_curve][-MOST_POINTS:],
            )
            for before, now in zip(last.schemes, latest, strict=True)
        ]
        self._server.snapshot = replace(
            last, schemes=schemes, taken_at=time.monotonic(), layout=known.layout, counts=counts
        )
