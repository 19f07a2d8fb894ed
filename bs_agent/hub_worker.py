"""A station's rounds under a method with a hub: take the hub's answer, and report once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from msgspec import field
from numpy.typing import ArrayLike

from bs_agent import acting
from bs_agent.acting import Cell
from bs_agent.worker import Need, Outgoing, WorkerBase, WorkerState
from cobeam_maths.interface import HubMethod, Packet, StationProblem
from cobeam_maths.slots import Transmission
from protocol.job import Job
from protocol.messages import Data, Finish, Grant, Report
from scenarios.rows import StationRow


class HubWorkerState(WorkerState):
    method: dict[str, Any] = field(default_factory=dict)
    """The method's own. An answer and its report follow at once, so no save falls between them."""


class HubWorker(WorkerBase):
    state: HubWorkerState
    guard = "none"

    def __init__(
        self, me: int, job: Job, method: HubMethod, row: StationRow | None, state: HubWorkerState
    ):
        super().__init__()
        self.state, self.widest = state, job.stations
        self._job, self._method, cell = job, method, Cell(me, job, row, 0)
        links, limit = method.prepare(cell.row), float(job.antenna_limits[me])
        self._known = StationProblem(job.network, me, links, cell.mean, limit, cell.given)
        self._packet = Packet(b"", 0)
        if state.report:
            self.place = (self.grant.block + 1, -1)
        elif state.grant:
            self.begin(state.grant)

    def can_begin(self, grant: Grant) -> bool:
        return grant.block == (self.grant.block + 1 if self.state.grant else 0)

    def begin(self, grant: Grant) -> None:
        self.state.grant, self.state.report = grant, None
        self.state.hop = max(self.state.hop, grant.hop)
        self.need, self.place = Need.ACT, (grant.block, 0)

    def work(self) -> Callable[[], object]:
        respond = partial(self._method.respond, self._known, self.state.method, self.grant.values)
        return partial(acting.attempt, respond, self._job, self._known.station, self.grant.round)

    def acted(self, answer: tuple[dict[str, Any], Packet]) -> tuple[Outgoing, int]:
        self.state.method, self._packet = answer
        self.need = Need.REPORT
        return {}, self.place[0]

    def conclude(self) -> tuple[Report, int]:
        run, block = self.grant.run, self.grant.block
        self.state.report = Report(run, block, self.state.hop + 1, [], values=self._packet.data)
        self.need, self.place = Need.GRANT, (block + 1, -1)
        return self.state.report, self._packet.values

    def numbers(self, to: int, message: Data | Report) -> Iterable[ArrayLike]:
        return self._packet.numbers() if self._packet.numbers else []

    def transmissions(self, finish: Finish) -> list[Transmission]:
        if not finish.values:
            return []
        return self._method.adopt(self._known, self.state.method, finish.values)
