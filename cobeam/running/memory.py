"""The in-memory driver: the same state machines as real processes run, on a simulated clock.

Each node's solves are charged their measured time, or a fixed cost, and nodes solve in parallel.
"""

import heapq
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

from bs_agent.catalogue import MethodClass, method_for
from bs_agent.station import Station
from cobeam_base.errors import RunError
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import COORDINATOR, Origin
from protocol.runtime.effects import Effect, Exit, Machine, Notice, Progress, Save, Send, Solve
from protocol.runtime.signals import interrupts
from scenarios.rows import StationRow

# As long as a real run's tag and addresses, so that both drivers count the same bytes.
_RUN_TAG = 2**31
_ADDRESS = "127.0.0.1:50000"


class MemoryNetwork:
    """Nothing is lost here, so no machine needs a clock tick. A subclass may add faults."""

    def __init__(
        self,
        job: Job,
        rows: Sequence[StationRow],
        custom: MethodClass | None = None,
        show: Callable[[Progress | Notice], None] = lambda _: None,
    ):
        self.job, self.now = job, 0.0
        self.machines: dict[int, Machine] = {}
        self.processes: dict[int, int] = {}
        self._rows = dict(enumerate(rows))
        self._custom, self._show = custom, show
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._solving = False
        self.coordinator: Coordinator

    @property
    def nodes(self) -> list[int]:
        return [COORDINATOR, *self.job.agents]

    def run(self) -> Coordinator:
        """Drive the run to its end. Returns the coordinator, which holds the result."""
        with interrupts(lambda: self._solving) as signals:
            for node in self.nodes:
                self.boot(node)
            while COORDINATOR in self.machines or self.awaits_coordinator():
                if signals:
                    signals.pop()
                    self.apply(COORDINATOR, self.coordinator.interrupt(self.now))
                    continue
                if not self._events:
                    raise RunError("the run stalled with no message in flight. Please report this.")
                self.now, _, handler, arguments = heapq.heappop(self._events)
                handler(*arguments)
        return self.coordinator

    def awaits_coordinator(self) -> bool:
        """Whether a coordinator that is gone will be started again."""
        return False

    def boot(self, node: int, saved: dict[str, Any] | None = None) -> None:
        """Start a new process for a node."""
        machine: Machine
        if node == COORDINATOR:
            machine = self.coordinator = Coordinator(self.job, _RUN_TAG, saved=saved)
        else:
            method = method_for(self.job, self._custom)
            machine = Station(self.job, method, self._rows.get(node), _ADDRESS, saved=saved)
        self.machines[node] = machine
        self.processes[node] = self.processes.get(node, 0) + 1
        self.apply(node, machine.start(self.now))

    def at(self, moment: float, handler: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (moment, next(self._order), handler, arguments))

    def apply(self, node: int, effects: list[Effect]) -> None:
        for effect in effects:
            match effect:
                case Send():
                    self.carry(Origin(node, self.processes[node]), effect)
                case Solve():
                    self._solve(node, effect)
                case Save():
                    self.save(node)
                case Exit():
                    del self.machines[node]
                case Progress() | Notice():
                    self._show(effect)

    def save(self, node: int) -> None:
        """Nothing restarts here, so nothing needs saving."""

    def carry(self, origin: Origin, send: Send) -> None:
        self.at(send.due, self.deliver, origin, send)

    def deliver(self, origin: Origin, send: Send) -> None:
        addressed = origin.node != COORDINATOR or send.process == self.processes.get(send.to)
        if addressed and send.to in self.machines:
            self.apply(send.to, self.machines[send.to].receive(self.now, origin, send.frame))

    def _solve(self, node: int, solve: Solve) -> None:
        began = time.perf_counter()
        try:
            self._solving = True
            answer = solve.work()
            self._solving = False
        except KeyboardInterrupt:  # the run is about to be cut short, and needs no answer
            self._solving = False
            return
        fixed_ms = self.job.settings.solve_cost_ms
        took = time.perf_counter() - began if fixed_ms is None else fixed_ms / 1e3
        self.at(self.now + took, self._solved, node, self.machines[node], solve.tag, answer, took)

    def _solved(self, node: int, machine: Machine, *arguments: Any) -> None:
        if self.machines.get(node) is machine:
            self.apply(node, machine.solved(self.now, *arguments))
