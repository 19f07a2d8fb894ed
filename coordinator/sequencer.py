"""From one block's reports to the next block's grant, and which state would be the answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from beamforming.stopping import Referee, Verdict, stages
from beamforming.utility import mean_rate
from protocol import codec
from protocol.job import Job
from protocol.messages import BlockKind, Grant, Report, first_grant


class Mark(NamedTuple):
    """When an entry of the history was known."""

    block: int
    hop: int
    seconds: float


@dataclass(frozen=True)
class Consistent:
    """A block after which every beam was a vector and every gain was known."""

    block: int
    rates: list[float]
    utility: float
    history: list[float]
    marks: list[Mark]
    history_is_estimate: bool
    converged: bool = False


@dataclass
class _Start:
    """How one start has gone so far."""

    number: int = 0
    marks: list[Mark] = field(default_factory=list)
    history_is_estimate: bool = False
    rebasing: bool = False
    """A station was just lost, and the block under way only asks for the rates."""
    accepted: int = -1
    """The block that left the last state that was not undone."""
    factors: list[int] = field(default_factory=list)
    """There: the stations whose beam is no vector."""
    unshared: list[int] = field(default_factory=list)
    """There: the stations whose gains are not exactly known."""


class Sequencer:
    def __init__(self, job: Job, run: int, guard: str | None, served: list[bool]):
        """`guard` is that of the method's schedule, and None if it has no rounds."""
        self._job, self._guard = job, guard
        self.weights = [weight * ok for weight, ok in zip(job.weights, served, strict=True)]
        self.grant = first_grant(run, bool(job.settings.neighbours))
        self.held: dict[int, int] = {}
        """For each station that the run went on without, the block whose beam it is held at."""
        self.blocks = [_heading(self.grant)]
        self.hop = 1
        self.opening_rates: list[float] | None = None
        """Those of the first start's beams."""
        self._start = _Start()
        self.referee = self._new_referee()
        self._best: Consistent | None = None  # of the starts that have ended
        self._latest: Consistent | None = None  # of the start under way

    @property
    def answer(self) -> Consistent | None:
        """What the run reports if it ends now."""
        states = [state for state in (self._best, self._latest) if state]
        return max(states, key=lambda state: state.utility, default=None)

    def checkpoint(self, station: int) -> int | None:
        """The block whose end left a station's beam of the answer."""
        return self.held.get(station, self.answer.block if self.answer else None)

    def conclude(self, elapsed: float, reports: Mapping[int, Report]) -> bool:
        """Take everyone's report of the current block. False means that the run is over."""
        self.hop = max(report.hop for report in reports.values())
        kind, start = self.grant.kind, self._start
        if kind == BlockKind.SURVEY:
            return self._issue(BlockKind.OPEN)
        rates = self._rates(reports)
        self.opening_rates = self.opening_rates or rates
        verdict = None
        if start.rebasing:
            start.rebasing = False
            verdict = self.referee.rebase(rates)
        elif kind in (BlockKind.OPEN, BlockKind.ROUND):
            verdict = self.referee.judge(rates)
            start.marks.append(Mark(self.grant.block, self.hop, elapsed))
        if kind != BlockKind.ROUND or not self.referee.undone:
            self._accept(rates, reports)
        elif self._latest and self._latest.block == start.accepted:
            self._latest = self._state(self._latest.rates)
        if verdict and self._guard:
            return self._round(verdict)
        return self._wind_up()

    def hold(self, station: int) -> bool:
        """Go on from the last consistent state with one beam fixed. False if that cannot be."""
        state, referee = self.answer, self.referee
        if state is None or not self._guard or len(self.held) + 1 >= self._job.stations:
            return False
        self.held[station] = state.block
        self._best, self._latest = None, state
        self._start = _Start(
            self._start.number,
            list(state.marks),
            state.history_is_estimate,
            rebasing=True,
            accepted=state.block,
        )
        referee.history, referee.rounds = list(state.history), len(state.history) - 1
        # A round in which nobody moves, to hear the rates as they now stand.
        return self._issue(BlockKind.ROUND, round=referee.rounds, stage=referee.stage, movers=[])

    def _rates(self, reports: Mapping[int, Report]) -> list[float]:
        rates = [reports[k].rates[0] if k in reports else 0.0 for k in range(self._job.stations)]
        held_rates = reports[min(node for node in reports if node >= 0)].rates[1:]
        for index, station in enumerate(sorted(self.held)):
            if len(held_rates) == len(self.held):
                rates[station] = held_rates[index]
            else:  # nobody knows that user's rate any more, so it is promised none
                self.weights[station] = self.referee.weights[station] = 0.0
        return rates

    def _accept(self, rates: list[float], reports: Mapping[int, Report]) -> None:
        start = self._start
        start.accepted = self.grant.block
        start.factors = sorted(node for node, report in reports.items() if not report.vector)
        start.unshared = sorted(node for node, report in reports.items() if not report.shared)
        if start.factors or start.unshared:
            start.history_is_estimate = True
        else:
            self._latest = self._state(rates)

    def _state(self, rates: list[float]) -> Consistent:
        utility = float(mean_rate(rates, self.weights, self._job.settings.beta))
        history, start = list(self.referee.history), self._start
        return Consistent(
            start.accepted, rates, utility, history, list(start.marks), start.history_is_estimate
        )

    def _wind_up(self) -> bool:
        """After a start's last round: make its state consistent, then begin the next start."""
        start, kind = self._start, self.grant.kind
        if start.factors and kind not in (BlockKind.EXTRACT, BlockKind.CLOSE):
            return self._issue(BlockKind.EXTRACT, round=self.referee.rounds, movers=start.factors)
        if start.unshared and kind != BlockKind.CLOSE:
            return self._issue(BlockKind.CLOSE, round=self.referee.rounds, movers=start.unshared)
        if self._latest:
            converged = self.referee.stop == "converged" or not self._guard
            self._latest = replace(self._latest, converged=converged)
        self._best, self._latest = self.answer, None
        if start.number + 1 >= self._job.settings.starts or self.held or not self._guard:
            return False
        self._start, self.referee = _Start(start.number + 1), self._new_referee()
        return self._issue(BlockKind.OPEN)

    def _round(self, verdict: Verdict) -> bool:
        return self._issue(
            BlockKind.ROUND,
            round=verdict.round,
            stage=stages(self._job.settings.beta).index(verdict.beta),
            caution=verdict.caution,
            movers=None if verdict.movers is None else list(verdict.movers),
        )

    def _issue(self, kind: BlockKind, **fields: Any) -> bool:
        base = self._start.accepted
        self.grant = Grant(
            run=self.grant.run,
            block=self.grant.block + 1,
            hop=self.hop + 1,
            kind=int(kind),
            base=base,
            keep=[s.block for s in (self._best, self._latest) if s and s.block != base],
            start=self._start.number,
            absent=sorted(self.held),
            **fields,
        )
        self.blocks.append(_heading(self.grant))
        return True

    def _new_referee(self) -> Referee:
        settings = self._job.settings
        return Referee(
            list(self.weights),
            settings.beta,
            settings.tolerance,
            settings.max_rounds,
            self._guard or "none",
            settings.seed,
            estimate=bool(settings.bits),
        )

    _PLAIN = ("weights", "held", "blocks", "hop", "opening_rates")

    def saved(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._PLAIN} | {
            "grant": codec.flatten(self.grant),
            "start": vars(self._start),
            "referee": vars(self.referee),
            "states": [state and vars(state) for state in (self._best, self._latest)],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self._PLAIN:
            setattr(self, name, saved[name])
        self.grant = Grant(*saved["grant"])
        self._start, self.referee = _Start(**saved["start"]), Referee(**saved["referee"])
        self._best, self._latest = (state and Consistent(**state) for state in saved["states"])


def _heading(grant: Grant) -> tuple[str, int, int]:
    """A block's kind, start and round, under which its traffic is listed."""
    return BlockKind(grant.kind).name.lower(), grant.start, grant.round
