"""From one block's reports to the next block's grant, and which state would be the answer.

The equal slots are solved one after another, and within each, one start after another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import Struct, field, structs

from cobeam_base.stop import Stop
from cobeam_maths import slots
from cobeam_maths.interface import Packet
from cobeam_maths.network import NOBODY
from cobeam_maths.slots import Convergence, Outcome, Transmission, join_slots
from cobeam_maths.stopping import Referee, Verdict, below_start, stages
from cobeam_maths.utility import mean_rate
from coordinator.sequencer import NO_PACKET, Mark, Promises, SentBy, SequencerBase, SequencerState
from protocol.job import Job
from protocol.messages import BlockKind, Grant, ProtocolError, Report
from protocol.runtime.effects import Progress


@dataclass(kw_only=True)
class ExactState(Convergence):
    """A consistent state: one in which every beam was a vector, and every gain exactly known."""

    block: int
    rates: list[float]
    utility: float
    marks: list[Mark]
    unmoved: Sequence[int] = ()
    cautious_rates: list[float] | None = None
    """With direct rays: what is promised in place of `rates`, until the rays are rated."""


class _Start(Struct):
    """How one start has gone so far."""

    number: int = 0
    marks: list[Mark] = field(default_factory=list)
    rate_history: list[list[float]] = field(default_factory=list)
    """Kept only where the histories of equal slots must be joined."""
    history_is_estimate: bool = False
    moved: list[int] = field(default_factory=list)
    """The stations that have had a move accepted."""
    rebasing: bool = False
    """A station was just lost, and the block under way only asks for the rates."""
    accepted: int = -1
    """The block that left the last state that was not undone."""
    factors: list[int] = field(default_factory=list)
    """There: the stations whose beam is no vector."""
    unshared: list[int] = field(default_factory=list)
    """There: the stations whose gains are not exactly known, or whose beam overloads an antenna."""


class MeshSequencerState(SequencerState):
    start: _Start = field(default_factory=_Start)
    referee: Referee | None = None
    """That of the start under way, once it is needed."""
    opening_rates: list[float] | None = None
    """Those of the first start's beams, in the first slot."""
    finished: list[ExactState] = field(default_factory=list)
    """The answer of each earlier slot."""
    best: ExactState | None = None
    """Of this slot's starts that have ended."""
    latest: ExactState | None = None
    """Of the start under way."""
    opening: ExactState | None = None
    """That start's first, on which a built-in method falls back."""
    unrated: list[int] = field(default_factory=list)
    """Lost stations whose users' rates nobody knows."""


class MeshSequencer(SequencerBase):
    state: MeshSequencerState

    def __init__(self, job: Job, served: list[bool], guard: str | None, state: MeshSequencerState):
        """`guard` is that of the method's schedule, and None if it has no rounds."""
        super().__init__(job, served, state)
        self._guard = guard
        self._movers = frozenset(state.grant.movers or ())

    @property
    def _answer(self) -> ExactState | None:
        """What this slot gives if the run ends now."""
        latest, opening = self.state.latest, self.state.opening
        if latest and opening:
            loss = below_start(self._job.settings, opening.utility, latest.utility)
            if loss:  # the opening's beams, with the history of all the rounds
                latest = replace(opening, marks=latest.marks, **latest.convergence())
                latest.below_start = loss
        states = [state for state in (self.state.best, latest) if state]
        return max(states, key=lambda state: state.utility, default=None)

    @property
    def _answers(self) -> list[ExactState]:
        return [*self.state.finished, self._answer] if self._answer else self.state.finished

    def grant_for(self, node: int) -> Grant:
        """The current block's grant, as one node gets it."""
        if self.grant.movers is None or self._job.network.is_complete:
            return self.grant
        near = sorted([node, *self._job.peers(node)])
        return structs.replace(self.grant, movers=[k for k in near if k in self._movers])

    def answer_for(self, node: int) -> tuple[list[int], Packet]:
        """The `keep` and the `values` of the Finish that would end the run now."""
        return self.state.held.get(node) or [state.block for state in self._answers], NO_PACKET

    def receive(self, node: int, report: Report) -> None:
        """Raise ProtocolError unless this can be the node's report of the current block."""
        if not report.rates or min(*report.rates, report.promise or 0) < 0:
            raise ProtocolError("a report needs a rate")

    def conclude(self, elapsed: float, reports: Mapping[int, Report]) -> bool:
        """Take everyone's report of the current block. False means that the run is over."""
        self.state.hop = max(report.hop for report in reports.values())
        state, grant, referee = self.state, self.grant, self._referee
        kind, start, self.progress = grant.kind, state.start, None
        if kind == BlockKind.SURVEY:
            return self._issue(BlockKind.OPEN)
        rates = self._rates(reports)
        self.state.opening_rates = self.state.opening_rates or rates
        if kind == BlockKind.RAYS:
            assert state.best is not None
            state.best = replace(state.best, block=grant.block, rates=rates, cautious_rates=None)
            return self._next_slot(elapsed)
        verdict = None
        if start.rebasing:
            start.rebasing = False
            verdict = referee.rebase(rates)
        elif kind in (BlockKind.OPEN, BlockKind.ROUND):
            verdict = referee.judge(rates)
            start.marks.append(Mark(grant.block, state.hop, elapsed, grant.slot))
            if kind == BlockKind.ROUND and not referee.undone:
                movers = reports if grant.movers is None else grant.movers
                start.moved = sorted({*start.moved, *movers})
            if not self._job.network.is_one_to_one:
                start.rate_history.append(referee.rates)
            if not self._job.method.schedules_users:  # only the stations know those rates yet
                slot = self.grant.slot if len(self._job.problems) > 1 else None
                self.progress = Progress(start.number, referee.rounds, referee.history[-1], slot)
        if kind != BlockKind.ROUND or not referee.undone:
            self._accept(rates, reports)
        elif state.latest and state.latest.block == start.accepted:
            state.latest = self._exact_state(state.latest.rates, state.latest.cautious_rates)
        if kind == BlockKind.OPEN and not self._job.method.custom:
            self.state.opening = self.state.latest
        if verdict and self._guard:
            return self._round(verdict)
        return self._end_start(elapsed)

    def hold(self, station: int) -> bool:
        """Go on from the last consistent state with its beam fixed. In later slots it is silent."""
        last, referee = self._answer, self._referee
        if last is None or not self._guard or len(self.state.held) + 1 >= self._job.stations:
            return False
        self.state.held[station] = self.answer_for(station)[0]
        self.state.best, self.state.latest, self.state.opening = None, last, None
        self.state.start = _Start(
            self.state.start.number,
            list(last.marks),
            list(last.rate_history),
            last.history_is_estimate,
            self.state.start.moved,
            rebasing=True,
            accepted=last.block,
        )
        referee.history, referee.rounds = list(last.history), len(last.history) - 1
        # A round in which nobody moves, to hear the rates as they now stand.
        return self._issue(BlockKind.ROUND, round=referee.rounds, stage=referee.stage, movers=[])

    def _rates(self, reports: Mapping[int, Report]) -> list[float]:
        rates = [reports[k].rates[0] if k in reports else 0.0 for k in range(self._job.stations)]
        held_rates = reports[min(node for node in reports if node >= 0)].rates[1:]
        for index, station in enumerate(sorted(self.state.held)):
            if len(held_rates) == len(self.state.held):
                rates[station] = held_rates[index]
            elif station not in self.state.unrated:  # that user is promised nothing from now on
                self.state.unrated.append(station)
                self._referee.weights[station] = 0.0
        return rates

    def _accept(self, rates: list[float], reports: Mapping[int, Report]) -> None:
        start = self.state.start
        start.accepted = self.grant.block
        start.factors = sorted(node for node, report in reports.items() if not report.vector)
        start.unshared = sorted(node for node, report in reports.items() if not report.shared)
        if start.factors or start.unshared:
            start.history_is_estimate = True
            return
        cautious = {k: one.promise for k, one in reports.items() if one.promise is not None}
        promises = [cautious.get(k, 0.0) for k in range(len(rates))] if cautious else None
        self.state.latest = self._exact_state(rates, promises)

    def _exact_state(self, rates: list[float], cautious_rates: list[float] | None) -> ExactState:
        start, referee = self.state.start, self._referee
        senders = {k for k, weight in enumerate(referee.weights) if weight > 0}
        return ExactState(
            block=start.accepted,
            rates=rates,
            utility=float(mean_rate(rates, referee.weights, self._job.settings.beta)),
            history=list(referee.history),
            stop=Stop.MAX_ROUNDS,
            marks=list(start.marks),
            unmoved=sorted(senders.difference(start.moved)) if referee.rounds else [],
            rate_history=list(start.rate_history),
            history_is_estimate=start.history_is_estimate,
            cautious_rates=cautious_rates,
        )

    def _end_start(self, elapsed: float) -> bool:
        """After a start's last round: make its state consistent, then begin the next start."""
        start, kind = self.state.start, self.grant.kind
        if start.factors and kind not in (BlockKind.EXTRACT, BlockKind.CLOSE):
            return self._issue(BlockKind.EXTRACT, round=self._referee.rounds, movers=start.factors)
        if start.unshared and kind != BlockKind.CLOSE:
            return self._issue(BlockKind.CLOSE, round=self._referee.rounds, movers=start.unshared)
        played_out = not self._guard or self._referee.rounds == self._job.layers
        if self.state.latest and (self._referee.stop == Stop.CONVERGED or played_out):
            self.state.latest = replace(self.state.latest, stop=Stop.CONVERGED)
        self.state.best, self.state.latest, self.state.opening = self._answer, None, None
        if start.number + 1 < self._job.settings.starts and self._guard and not self.state.held:
            self.state.start, self.state.referee = _Start(start.number + 1), None
            return self._issue(BlockKind.OPEN)
        if self.state.best and self.state.best.cautious_rates and not self.state.held:
            start.accepted = self.state.best.block
            return self._issue(BlockKind.RAYS, round=self._referee.rounds)
        return self._next_slot(elapsed)

    def _next_slot(self, elapsed: float) -> bool:
        if not self.state.best or len(self.state.finished) + 1 == len(self._job.problems):
            return False
        self.state.finished, self.state.best = [*self.state.finished, self.state.best], None
        self.state.start, self.state.referee = _Start(), None
        slot = len(self.state.finished)
        self.state.slot_starts.append(Mark(self.grant.block, self.state.hop, elapsed, slot))
        return self._issue(BlockKind.SURVEY if self._job.settings.neighbours else BlockKind.OPEN)

    def _round(self, verdict: Verdict) -> bool:
        return self._issue(
            BlockKind.ROUND,
            round=verdict.round,
            stage=stages(self._job.settings.beta).index(verdict.beta),
            caution=verdict.caution,
            movers=None if verdict.movers is None else list(verdict.movers),
        )

    def _issue(self, kind: BlockKind, **fields: Any) -> bool:
        state, base = self.state, self.state.start.accepted
        candidates = (*state.finished, state.best, state.latest, state.opening)
        grant = Grant(
            run=self.grant.run,
            block=self.grant.block + 1,
            hop=state.hop + 1,
            kind=kind,
            base=base,
            keep=sorted({one.block for one in candidates if one} - {base}),
            slot=len(state.finished),
            start=state.start.number,
            absent=sorted(state.held),
            **fields,
        )
        self._movers = frozenset(grant.movers or ())
        self._open(grant)
        return True

    @property
    def _referee(self) -> Referee:
        job, state = self._job, self.state
        if state.referee is None:
            problem = job.problems[len(state.finished)]
            weights = problem.weights * np.array(self._served)[problem.users]
            if job.method.schedules_users:  # its one block is not judged
                weights = np.ones(job.stations)
            weights[list(state.held)] = 0.0
            state.referee = Referee.of(job.settings, weights.tolist(), self._guard or "none")
        return state.referee

    @property
    def _weights(self) -> np.ndarray:
        weights = np.array(self._job.weights) * self._served
        # A lost station's rays are never rated, and in later slots it is silent.
        is_exact = not (self._job.rician or self._job.serving)
        unrated = self.state.unrated if is_exact else list(self.state.held)
        weights[np.isin(self._job.network.serving, unrated)] = 0.0
        return weights

    @property
    def promises(self) -> Promises | None:
        """Those of the answer so far. None while the coordinator knows of none."""
        if not self._answers or self._job.method.schedules_users:
            return None
        rates = self.outcome({}, []).rates
        return Promises(rates, float(mean_rate(rates, self._weights, self._job.settings.beta)))

    def outcome(self, sent: SentBy, solved: list[Convergence]) -> Outcome:
        """The answer, with the beams of the stations that have said what they send."""
        job, network, weights = self._job, self._job.network, self._weights
        if job.method.schedules_users:
            outcome = self._outcome_of_slots(sent, weights)
            return replace(outcome, **solved[0].convergence()) if solved else outcome
        nothing = [0.0] * job.stations
        silence = ExactState([0.0], Stop.MAX_ROUNDS, block=-1, rates=nothing, utility=0.0, marks=[])
        states = self._answers + [silence] * (len(job.problems) - len(self._answers))
        outcomes = []
        for state, beams in zip(states, self._beams(sent, len(states)), strict=True):
            rates = np.array(state.cautious_rates or state.rates)
            only = [slots.Slot(1.0, np.arange(job.stations), beams, rates)]
            outcome = Outcome(slots=only, rates=rates, utility=state.utility, **state.convergence())
            outcomes.append(outcome)
        for slot, at_one_node in enumerate(solved):
            outcomes[slot] = replace(outcomes[slot], **at_one_node.convergence())
        return join_slots(outcomes, network, weights, job.settings.beta)

    def _outcome_of_slots(self, sent: SentBy, weights: np.ndarray) -> Outcome:
        """Only the stations know this schedule, so the users of a lost one are promised nothing."""
        job, network = self._job, self._job.network
        unknown = np.full(max(job.antennas), np.nan, complex)
        like = max(sent.values(), key=len, default=()) or [Transmission(1.0, NOBODY, unknown, 0.0)]
        stations = [
            sent[k]
            if len(sent.get(k, ())) == len(like)
            else [one._replace(user=user, beam=unknown, rate=0.0) for one in like]
            for k, user in enumerate(network.users_in_slot(0).tolist())
        ]
        schedule = slots.assemble_slots(stations, len(unknown))
        return Outcome.of_slots(schedule, weights, job.settings.beta)

    @property
    def marks(self) -> list[Mark] | None:
        """One for each entry of each slot's history. None if the method has no rounds."""
        if not self._guard:
            return None
        return [mark for state in self._answers for mark in state.marks] or [Mark(-1, 0, 0.0)]

    @property
    def unmoved(self) -> list[int]:
        """The stations whose every move in some slot of the answer was undone."""
        return sorted({station for state in self._answers for station in state.unmoved})

    @property
    def cautious(self) -> bool:
        """Whether some promise is a cautious one, for want of the exchange that rates the rays."""
        return any(state.cautious_rates for state in self._answers)
