"""The in-memory driver: the same state machines as real processes run, on a simulated clock.

Each node has a core of its own. It handles one message at a time, and solves meanwhile. Both are
charged their processor time, which other programs on the machine hardly change. Under
`solve_cost_ms` they are charged a fixed time.

A hub's stations hear from nobody else, so their solves can wait until all have their grants. Made
in a row, with no protocol in between, they take a third less time. Each is still dated from the
moment at which it began.
"""

import gc
import heapq
import itertools
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

from bs_agent.station import Station
from bs_agent.user_methods import MethodClass, method_for
from cobeam.monitor.hooks import Watch
from cobeam_base.errors import RunError
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import COORDINATOR, Origin
from protocol.outbox import ADDRESS
from protocol.runtime.effects import Effect, Exit, Machine, Notice, Progress, Send, Show, Solve
from protocol.runtime.message_log import MessageLog
from protocol.runtime.system import interrupts
from scenarios.rows import StationRow

_RUN_TAG = 2**31  # as long as a real run's tag, so that both drivers count the same bytes
# What real processes spend and this driver does not, by `benchmarks/clock.py`.
SOCKET_S = 40e-6
"""For a frame to pass through ZeroMQ, at each end."""
WAKING_S = 250e-6
"""For an idle process, or the thread that solves, to wake and warm its caches."""
HANDLING_S = 50e-6
"""Under `solve_cost_ms`, all that a frame costs at each end."""
# Windows counts a thread's time in steps of 16 ms, which is longer than most solves.
_processor_s = time.perf_counter if sys.platform == "win32" else time.thread_time
T = TypeVar("T")


def _timed(work: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """An answer and its seconds."""
    began = _processor_s()
    return work(*arguments), _processor_s() - began


class MemoryNetwork:
    """Nothing is lost here, so no machine needs a clock tick. A subclass may add faults."""

    def __init__(
        self,
        job: Job,
        rows: Sequence[StationRow],
        custom: MethodClass | None = None,
        show: Show = lambda _: None,
        log: MessageLog | None = None,
        watch: Watch | None = None,
    ):
        self.job, self.now = job, 0.0
        self.machines: dict[int, Machine] = {}
        self.processes: dict[int, int] = {}
        self._rows = dict(enumerate(rows))
        self._custom, self._show, self._log, self._watch = custom, show, log, watch
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._order = itertools.count()
        self._begun: deque[tuple[int, Machine, Solve, float]] = deque()  # solves, and since when
        self._granted_at = -math.inf  # when the hub's last frame arrives
        self._solving = self._interrupted = False
        self._signals: list[int] = []
        self._measures = job.settings.solve_cost_ms is None
        self._frame_s = SOCKET_S if self._measures else HANDLING_S
        self._waking_s = WAKING_S if self._measures else 0.0
        self._free_at = dict.fromkeys(job.nodes, 0.0)
        self._late = 0.0  # how long after the time that its machine was told an effect happens
        self.coordinator: Coordinator

    def run(self) -> Coordinator:
        """Drive the run to its end. Returns the coordinator, which holds the result."""
        with interrupts(lambda: self._solving) as signals, ExitStack() as afterwards:
            self._signals = signals
            if gc.isenabled():  # no node may be charged for collecting all the nodes' garbage
                gc.disable()
                afterwards.callback(gc.enable)
            for node in self.job.nodes:
                self.boot(node)
            while COORDINATOR in self.machines or self.awaits_coordinator():
                if self._watch:
                    self._watch(self.coordinator)
                if signals:
                    signals.pop()
                    self._interrupted = True
                    self._handle(COORDINATOR, 0.0, self.coordinator.interrupt)
                    continue
                if self._begun and (not self._events or self._events[0][0] > self._granted_at):
                    while self._begun:
                        self._solve(*self._begun.popleft())
                    continue
                if not self._events:
                    raise RunError("the run stalled with no message in flight. Please report this.")
                self.now, _, handler, arguments = heapq.heappop(self._events)
                handler(*arguments)
                if gc.get_count()[0] > gc.get_threshold()[0]:
                    gc.collect(0)
        return self.coordinator

    def awaits_coordinator(self) -> bool:
        """Whether a coordinator that is gone will be started again."""
        return False

    def boot(self, node: int, saved: bytes | None = None) -> None:
        """Start a new process for a node."""
        machine: Machine
        if node == COORDINATOR:
            self.coordinator = Coordinator(
                self.job, _RUN_TAG, metered=bool(self._watch), saved=saved
            )
            machine = self.coordinator
        else:
            method = method_for(self.job, self._custom)
            machine = Station(self.job, method, self._rows.get(node), ADDRESS, saved=saved)
        self.machines[node] = machine
        self.processes[node] = self.processes.get(node, 0) + 1
        self._handle(node, 0.0, machine.start)

    def at(self, moment: float, handler: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (moment, next(self._order), handler, arguments))

    def apply(self, node: int, effects: list[Effect]) -> None:
        """Nothing restarts here, so a Save is passed over."""
        for effect in effects:
            if isinstance(effect, Send):
                if effect.note and self._log:
                    self._log(effect.note)
                self._late += 0.0 if effect.shipping else self._frame_s
                self.carry(Origin(node, self.processes[node]), effect)
            elif isinstance(effect, Solve):
                self._begun.append((node, self.machines[node], effect, self.now + self._late))
            elif isinstance(effect, Exit):
                del self.machines[node]
            elif isinstance(effect, Progress | Notice):
                self._show(effect)

    def carry(self, origin: Origin, send: Send) -> None:
        self.at(send.due + self._late, self.deliver, origin, send)
        if origin.node == COORDINATOR and self.job.method.has_hub:
            self._granted_at = max(self._granted_at, send.due + self._late)

    def deliver(self, origin: Origin, send: Send) -> None:
        addressed = origin.node != COORDINATOR or send.process == self.processes.get(send.to)
        if not addressed or send.to not in self.machines:
            return
        receive = self.machines[send.to].receive
        if send.shipping:
            self.apply(send.to, receive(self.now, origin, send.frame))
        else:
            self._handle(send.to, self._frame_s, receive, origin, send.frame)

    def _handle(
        self, node: int, cost_s: float, handler: Callable[..., list[Effect]], *arguments: object
    ) -> None:
        """Give a node an event once it is free, and keep it busy for as long as that takes."""
        arrived = self.now
        self.now = max(arrived + self._waking_s, self._free_at[node]) + cost_s
        effects, took = _timed(handler, self.now, *arguments)
        self._late = took if self._measures else 0.0
        self.apply(node, effects)
        self._free_at[node] = self.now + self._late
        self.now, self._late = arrived, 0.0

    def _solve(self, node: int, machine: Machine, solve: Solve, began: float) -> None:
        if node != COORDINATOR and (self._signals or self._interrupted):
            return  # or a method that hangs at every station would need a Ctrl-C for each
        try:
            self._solving = True
            answer, took = _timed(solve.work)
            self._solving = False
        except KeyboardInterrupt:  # the run is about to be cut short, and needs no answer
            self._solving = False
            return
        if (step_ms := self.job.settings.solve_cost_ms) is not None:
            took = getattr(answer, "steps", 1) * step_ms / 1e3  # an Answer or a HubRound says
        self.at(began + took, self._solved, node, machine, solve.tag, answer, took)

    def _solved(self, node: int, machine: Machine, *arguments: object) -> None:
        if self.machines.get(node) is machine:
            self._handle(node, self._waking_s, machine.solved, *arguments)
