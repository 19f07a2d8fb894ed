"""The rounds of a method with a hub. The hub's answer to each station is also its grant.

The hub is the method's own object: nothing here knows what its bytes mean.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import field, structs

from cobeam_base.stop import Stop
from cobeam_maths.interface import Hub, HubMethod, HubProblem, Packet
from cobeam_maths.slots import Convergence, Outcome, Slot
from cobeam_maths.utility import mean_rate
from coordinator.sequencer import NO_PACKET, Mark, Promises, SentBy, SequencerBase, SequencerState
from protocol.job import Job
from protocol.messages import BlockKind, Grant, ProtocolError, Report
from protocol.runtime import storage
from protocol.runtime.effects import Progress


class HubRound(NamedTuple):
    """A hub after a round."""

    hub: Hub
    saved: bytes
    answers: list[Packet] | None
    hop: int
    steps: int


class HubSequencerState(SequencerState):
    hub: bytes = b""
    """The hub after its last round, as it saves itself."""
    answers: list[tuple[bytes, int]] = field(default_factory=list)
    """Its answer to each station, with the count of values."""
    marks: list[Mark] = field(default_factory=list)
    has_ended: bool = False


class HubSequencer(SequencerBase):
    state: HubSequencerState

    def __init__(self, job: Job, served: list[bool], method: HubMethod, state: HubSequencerState):
        super().__init__(job, served, state)
        self._method = method
        self._hub: Hub | None = None  # None while a round is being worked out on it
        self._answers = [Packet(*answer) for answer in state.answers]
        self._choice: list[Packet] | None = None
        self.promises: Promises | None = None

    @property
    def hub(self) -> Hub:
        """As it stood after its last round, whatever a round under way is doing."""
        if self._hub is None:
            job, whole = self._job, self._job.problems[0]
            by_user = whole.weights, whole.outage, whole.rest_share
            self._hub = self._method.hub(HubProblem(job.network, *by_user, job.rician))
            if self.state.hub:
                self._hub.restore(storage.loads(self.state.hub))
        return self._hub

    def grant_for(self, node: int) -> Grant:
        return structs.replace(self.grant, values=self._answers[node].data)

    def packet_for(self, node: int) -> Packet:
        return self._answers[node] if self._answers else NO_PACKET

    def answer_for(self, node: int) -> tuple[list[int], Packet]:
        if not self.state.marks:
            return [], NO_PACKET
        self._choice = self._choice or self.hub.choice()
        return [self.state.marks[-1].block], self._choice[node]

    def receive(self, node: int, report: Report) -> None:
        try:
            self.hub.receive(node, report.values)
        except ValueError as error:
            raise ProtocolError(str(error)) from None

    def hold(self, station: int) -> bool:
        """A station may radiate only what the hub has chosen, so a lost one is silent."""
        if len(self.state.held) + 1 >= self._job.stations:
            return False
        self.state.held[station] = []
        return True

    def work(self, reports: Mapping[int, Report]) -> Callable[[], HubRound | Exception]:
        """The hub's round, as a function that touches nothing of this object."""
        hub, self._hub = self.hub, None
        hop = max(report.hop for report in reports.values())
        lost = set(self.state.held)

        def advance() -> HubRound | Exception:
            try:
                answers = hub.advance(lost)
                return HubRound(hub, storage.dumps(hub.saved()), answers, hop, hub.steps)
            except Exception as error:  # the run then ends with the promises that it has
                return error

        return advance

    def conclude(self, elapsed: float, hub_round: HubRound) -> bool:
        """Take the hub back from its round. False means that the run is over."""
        self._hub, self.state.hub, answers, self.state.hop, _ = hub_round
        self._choice, self.state.has_ended = None, answers is None
        self.state.marks.append(Mark(self.grant.block, self.state.hop, elapsed))
        self.promises = Promises(np.array(self._hub.rates), self._hub.utility)
        self.progress = Progress(0, len(self._hub.history) - 1, self.promises.utility)
        if answers is None:
            return False
        block, self._answers = self.grant.block + 1, answers
        self.state.answers = [(answer.data, answer.values) for answer in answers]
        self._open(Grant(self.grant.run, block, self.state.hop + 1, BlockKind.ROUND, round=block))
        return True

    def outcome(self, sent: SentBy, solved: list[Convergence]) -> Outcome:
        """A station that was lost during the hub's last round is silent too, unknown to the hub."""
        job, hub = self._job, self.hub
        plan, lost = hub.plan(), np.isin(np.arange(job.stations), list(self.state.held))
        beams = self._beams(sent, len(plan))
        beams[:, lost] = 0
        reached = ~lost[job.network.serving]
        rates, utility = hub.rates * reached, hub.utility
        if lost.any():
            weights = np.array(job.weights) * self._served * reached
            utility = float(mean_rate(rates, weights, job.settings.beta))
        slots = [
            Slot(slot.share, slot.users, slot_beams, slot.rates * ~lost, slot.in_turn)
            for slot, slot_beams in zip(plan, beams, strict=True)
        ]
        history = list(hub.history) or [0.0]
        return Outcome(
            rates=rates,
            utility=utility,
            history=history,
            stop=Stop.CONVERGED if hub.converged else Stop.MAX_ROUNDS,
            slots=slots,
        )

    @property
    def marks(self) -> list[Mark] | None:
        if len(self.hub.history) > len(self.state.marks):  # the hub played the rounds by itself
            return None
        return self.state.marks or [Mark(-1, 0, 0.0)]

    @property
    def cautious(self) -> bool:
        return self._job.rician and not self.state.has_ended
