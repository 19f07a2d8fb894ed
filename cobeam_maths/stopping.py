"""When to stop, undo, damp or raise β. The coordinator and the batch share these rules.

Max-min is approached in stages of β = 2, 8, 32 and 128, so the utility can dip on the way. After a
round is undone, the steps are halved, and they double again after three good rounds. A round that
is undone, or in which only some stations move, never ends a run. A damped round counts as converged
only if a full one would have.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.stop import Stop
from cobeam_maths.interface import RunSettings
from cobeam_maths.utility import mean_rate, stage_weights

MAX_MIN_STAGES = (2.0, 8.0, 32.0, 128.0)
EXACT_SLACK = 1e-7  # a turn is solved to this share of the utility, so a smaller loss is noise
ESTIMATE_SLACK = 5e-3  # the same for rates computed from quantised values
MAX_CAUTION = 40
RECOVERY_ROUNDS = 3  # accepted in a row, after which the steps grow again


def stages(beta: float) -> tuple[float, ...]:
    """The finite βs to optimise in turn. Taking turns stalls if it starts near max-min."""
    return MAX_MIN_STAGES if beta > MAX_MIN_STAGES[-1] else (float(beta),)


def stage_mean(rates: ArrayLike, weights: ArrayLike, beta: float, stage: float) -> np.ndarray:
    """The mean rate that is optimised at the β of a `stage`, on the way to `beta`."""
    weights = np.asarray(weights, float)
    return mean_rate(rates, stage_weights(weights, stage) if math.isinf(beta) else weights, stage)


def below_start(settings: RunSettings, start: float, utility: float) -> float:
    """The share by which a built-in method ended below its start. If not 0, the start is returned.

    Extraction, quantised values, unheard links and the stages of β can each lose more than the
    rounds had gained. A run `as_published` returns what the paper's algorithm does.
    """
    return 1 - utility / start if utility < start and not settings.as_published else 0.0


@dataclass(frozen=True, slots=True)
class Verdict:
    """What the stations do in the next round."""

    round: int  # from 1
    beta: float  # of this stage, always finite
    undo: bool = False  # first return to the state before the last round
    movers: tuple[int, ...] | None = None  # None means every station
    caution: int = 0  # how much a pricing step is damped

    def leads_on_to(self, following: "Verdict | None") -> bool:
        """Whether `following` is the round that stations assume when they run ahead of it."""
        return following == Verdict(self.round + 1, self.beta, caution=self.caution)


@dataclass
class Referee:
    """Judges each round from the users' rates. Every field is plain data, so it can be saved.

    The guard says what follows a round that lowers the stage's mean rate: nothing ("none"), an
    undo and smaller steps ("damp"), or an undo and fewer stations moving at once ("thin").
    """

    weights: list[float]
    beta: float
    tolerance: float
    max_rounds: int
    guard: str
    seed: int
    estimate: bool = False
    watches_rates: bool = False
    """The tolerance is on Σ α |R − R_last|, and not on the change of the mean, as in the paper."""
    history: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)  # of the last accepted state
    rounds: int = 0
    undone: bool = False
    stop: Stop | None = None
    stage: int = 0
    level: float = 0.0  # the stage's mean at the last accepted state
    caution: int = 0
    setbacks: int = 0  # rounds undone in this stage
    streak: int = 0  # rounds accepted since the caution last changed
    quiet: bool = False  # the last round was within the tolerance
    groups: list[list[int]] = field(default_factory=list)  # who moves next; empty means all

    @classmethod
    def of(cls, settings: RunSettings, weights: list[float], guard: str) -> "Referee":
        """The referee of one start of a run with these `Settings`."""
        limits = settings.tolerance, settings.max_rounds
        # Below β = 1 a run can cross a plateau, where some rates rise as fast as others fall.
        watches_rates = settings.stop_on == "rates" and settings.beta < 1
        estimate = bool(settings.bits)
        return cls(weights, settings.beta, *limits, guard, settings.seed, estimate, watches_rates)

    def judge(
        self, rates: Sequence[float] | np.ndarray, means: tuple[float, float] | None = None
    ) -> Verdict | None:
        """Take the rates at the start or after a round. Return the verdict, or None to stop.

        A caller with many referees may pass `means`: the named utility and the stage's mean of
        these rates, which are cheaper to compute for all draws at once.
        """
        named, level = means or self._means(rates)
        if not self.history:
            self._accept(rates, named, level)
            return self._verdict()
        self.rounds += 1
        moved = self.groups.pop(0) if self.groups else None
        slack = ESTIMATE_SLACK if self.estimate else EXACT_SLACK
        self.undone = self.guard != "none" and moved != [] and level < self.level * (1 - slack)
        settled = False
        if self.undone:
            self.history.append(self.history[-1])
            self._retreat(moved)
        else:
            settled = self._settles(self._change(rates, level), moved)
            self._accept(rates, named, level)
        count = len(stages(self.beta))
        if self.stage + 1 < count:
            # A slow stage gives way, so that the last one always gets its share of the rounds.
            if settled or self.rounds * count >= (self.stage + 1) * self.max_rounds:
                self._next_stage()
        elif settled:
            self.stop = Stop.CONVERGED
            return None
        return self._verdict()

    def rebase(self, rates: Sequence[float] | np.ndarray) -> Verdict:
        """Forget the last accepted state and go on from these rates, as after losing a station."""
        del self.history[-1:]
        self._accept(rates, *self._means(rates))
        self.undone, self.stop = False, None
        self.caution = self.setbacks = 0
        self.groups = []
        return Verdict(self.rounds + 1, stages(self.beta)[self.stage])

    def _means(self, rates: Sequence[float] | np.ndarray) -> tuple[float, float]:
        named = float(mean_rate(rates, self.weights, self.beta))
        beta = stages(self.beta)[self.stage]
        if beta == self.beta:
            return named, named
        return named, float(stage_mean(rates, self.weights, self.beta, beta))

    def _accept(self, rates: Sequence[float] | np.ndarray, named: float, level: float) -> None:
        self.rates = list(map(float, rates))
        self.history.append(named)
        self.level = level

    def _change(self, rates: Sequence[float] | np.ndarray, level: float) -> float:
        """How far a round has moved from the last accepted state, as a share of that state."""
        change, last = abs(level - self.level), self.level
        if self.watches_rates:
            users = list(zip(self.weights, rates, self.rates, strict=True))
            change = sum(weight * abs(rate - before) for weight, rate, before in users)
            last = sum(weight * before for weight, _, before in users)
        return float(change / last) if last else math.inf if change else 0.0

    def _settles(self, change: float, moved: list[int] | None) -> bool:
        """Book an accepted round, and say whether it ends the stage."""
        if self.caution:  # a damped round is judged by what a full one would have brought
            change = max(change - EXACT_SLACK, 0.0) * 2**self.caution
        quiet = moved is None and self.tolerance > 0 and change <= self.tolerance
        # Stations that have overshot before may swing across the optimum with no net change.
        settled = quiet and (self.quiet or not self.setbacks or stages(self.beta)[self.stage] <= 2)
        self.quiet, self.streak = quiet, self.streak + 1
        if self.caution and self.streak >= RECOVERY_ROUNDS:
            self.caution, self.streak = self.caution - 1, 0
        return settled

    def _retreat(self, moved: list[int] | None) -> None:
        self.setbacks += 1
        self.quiet, self.streak = False, 0
        stations = [k for k, weight in enumerate(self.weights) if weight > 0]
        if self.guard == "thin" and moved is None and self.setbacks == 1 and len(stations) > 1:
            draw = random.Random(f"{self.seed} {self.rounds}")
            stations.sort(key=lambda _: draw.random())
            self.groups = [sorted(stations[0::2]), sorted(stations[1::2])]
        else:
            self.groups = []
            self.caution = min(self.caution + 1, MAX_CAUTION)

    def _next_stage(self) -> None:
        self.stage += 1
        self.level = self._means(self.rates)[1]
        self.setbacks, self.quiet = 0, False
        # Parallel prices were computed at the old β: a round with no movers refreshes them.
        self.groups = [[]] if self.guard == "thin" else []

    def _verdict(self) -> Verdict | None:
        if self.rounds >= self.max_rounds:
            self.stop = Stop.MAX_ROUNDS
            return None
        movers = tuple(self.groups[0]) if self.groups else None
        beta = stages(self.beta)[self.stage]
        return Verdict(self.rounds + 1, beta, self.undone, movers, self.caution)
