"""A station's rounds under a method with a hub: take the hub's answer, and report once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from bs_agent import acting
from bs_agent.cell import Cell
from bs_agent.view import Letters
from bs_agent.worker import Need, Worker
from cobeam_maths.hub_interface import HubMethod, Packet
from cobeam_maths.slots import Transmission
from protocol.job import Job
from protocol.messages import Data, Finish, Grant, Report
from scenarios.rows import StationRow


class HubWorker(Worker):
    guard = "none"

    def __init__(self, me: int, job: Job, method: HubMethod, row: StationRow | None):
        super().__init__()
        self.widest = job.stations
        self._method = method
        self._cell = Cell(me, job, row, 0)
        self._state: dict[str, Any] = {}
        self._packet = Packet(b"", 0)

    def can_begin(self, grant: Grant) -> bool:
        return grant.block == (self.grant.block + 1 if self.grant else 0)

    def begin(self, grant: Grant) -> None:
        self.grant, self.report = grant, None
        self.effort.hop = max(self.effort.hop, grant.hop)
        self.need, self.place = Need.ACT, (grant.block, 0)

    def work(self) -> Callable[[], Any]:
        assert self.grant is not None
        turn = self._cell.turn(self._state, round=self.grant.round)
        respond = partial(self._method.respond, turn, self.grant.values)
        return partial(acting.attempt, respond, self._cell.job, turn)

    def acted(self, answer: tuple[dict[str, Any], Packet]) -> tuple[Letters, int]:
        self._state, self._packet = answer
        self.need = Need.REPORT
        return {}, self.place[0]

    def conclude(self) -> tuple[Report, int]:
        assert self.grant is not None
        run, block = self.grant.run, self.grant.block
        self.report = Report(run, block, self.effort.hop + 1, [], values=self._packet.data)
        self.need, self.place = Need.GRANT, (block + 1, -1)
        return self.report, self._packet.values

    def numbers(self, to: int, message: Data | Report) -> Iterable[Any]:
        return self._packet.numbers() if self._packet.numbers else []

    def transmissions(self, finish: Finish) -> list[Transmission]:
        if not finish.values:
            return []
        return self._method.adopt(self._cell.turn(self._state), finish.values)

    def saved(self) -> dict[str, Any]:
        """An answer and its report follow at once, so a save never falls between them."""
        return super().saved() | {"state": self._state}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._state = saved["state"]
        if self.grant and self.report:
            self.place = (self.grant.block + 1, -1)
        elif self.grant:
            self.begin(self.grant)
