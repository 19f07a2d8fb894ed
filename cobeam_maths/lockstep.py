"""The base class of the built-in methods, and how it plays their phases on many draws at once.

No message is sent. An act gets a Turn whose arrays have a leading axis of draws. The values that
stations would send are counted from the phases: each is one real for a link, from its user back to
its station.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths import factors
from cobeam_maths.antennas import overloads, within_limit
from cobeam_maths.draws import Batched, Problems
from cobeam_maths.factors import Index
from cobeam_maths.interface import Method, Move, Phase, RunSettings, Schedule, Turn
from cobeam_maths.outage.rayleigh import safe_gains
from cobeam_maths.slots import Outcome, Slot
from cobeam_maths.stopping import Referee, Verdict, below_start, stage_mean, stages
from cobeam_maths.utility import mean_rate

_ALL = slice(None)


@dataclass(frozen=True)
class BuiltIn(Method):
    """A method of the registry. Its acts also take turns with a leading axis of draws."""

    settings: RunSettings = None  # type: ignore[assignment]
    """None only if the class is run as a user's method."""
    antennas: Sequence[int] = ()
    """At each station."""
    low_rank: bool = False
    """Covariances that are sent travel in low-rank form."""

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """What the stations would find on each draw, and the values that they would send."""
        schedule = self.schedule(problems.network.stations)
        starts = [
            _Start(self, schedule, problems, number).finish()
            for number in range(self.settings.starts if schedule.round else 1)
        ]
        best = [reduce(_better, outcomes) for outcomes in zip(*starts, strict=True)]
        if problems.mean is not None:
            _rate_direct_rays(best, problems, self.settings.beta)
        return best

    def play_round(self, state: "BatchState") -> None:
        """A round on many draws. A method may know a quicker way than phase by phase."""
        state.play(self.schedule(state.problems.network.stations).round)


class SelfScored(BuiltIn):
    """A built-in method that works out each rate itself and leaves it in `state["rate"]`.

    One that schedules users leaves `state["transmissions"]`, each a `Transmission` as a dict.
    No gains are exchanged for it, so that its traffic is just what the scheme needs.
    Users' methods are never trusted in this way.
    """


def _rate_direct_rays(outcomes: list[Outcome], problems: Problems, beta: float) -> None:
    """A closing exchange of two gains a cross link gives each draw's exact Rician rates."""
    rates = problems.rician_rates(np.array([outcome.beams for outcome in outcomes]))
    means = mean_rate(rates, problems.weights, beta).tolist()
    for outcome, own, mean in zip(outcomes, rates, means, strict=True):
        outcome.slots = [outcome.slots[0]._replace(rates=own)]
        outcome.rates, outcome.utility = own, mean
        outcome.values += 2 * (problems.Q.shape[1] - problems.network.users)


@dataclass
class BatchState(Batched):
    """Where the stations of some draws stand, and what the present round asks of them."""

    problems: Problems
    V: np.ndarray
    """(B, K, Nt, r): each station's factor."""
    T: np.ndarray
    """(B, L): the gain on each link."""
    heard: np.ndarray
    """(B, L): the last value that each link's station heard from its user's."""
    turns: np.ndarray
    uncertified: np.ndarray
    moving: np.ndarray
    """(B, K): the stations that may change their beams."""
    caution: np.ndarray
    beta: float
    settings: RunSettings
    start: int
    round: int = 0

    def turn(self, station: int, draws: Index = _ALL, to: Collection[int] = ()) -> Turn:
        """What a station knows in some of the draws. It is to send values to those in `to`."""
        network, T = self.problems.network, self.T[draws]
        row, column = network.links_from(station), network.links_to(station)
        values = self.heard[draws, row, None].swapaxes(0, 1)
        heard = dict(zip(network.link_user[row].tolist(), values, strict=True))
        del heard[station]
        return Turn(
            station=station,
            stations=network.stations,
            row=self.problems.Q[draws, row],
            beam=factors.trim(self.V[draws, station]),
            column=T[:, column],
            table=T.reshape(len(T), network.stations, -1) if network.is_complete else None,
            heard=heard,
            state={},
            to=tuple(k for k in network.link_station[column].tolist() if k in to and k != station),
            round=self.round,
            beta=self.beta,
            weights=self.problems.weights[draws],
            max_min=math.isinf(self.settings.beta),
            outage=self.problems.outage,
            seed=self.settings.seed,
            start=self.start,
            caution=self.caution[draws],  # type: ignore[arg-type]
            network=network,
            antenna_limits=self.problems.antenna_limits,
        )

    def apply(self, station: int, move: Move, draws: Index = _ALL) -> None:
        """Take a move's beam, deliver its values, and count its solve."""
        network = self.problems.network
        if move.send:
            column = network.links_to(station)
            interferers = network.link_station[column].tolist()
            link_from = dict(zip(interferers, column.tolist(), strict=True))
            for receiver, values in move.send.items():
                self.heard[draws, link_from[receiver]] = values
        if move.beam is not None:
            V = np.atleast_3d(move.beam)
            links = network.links_from(station)
            self.V = factors.store(self.V, (draws, station), V)
            row, direct = self.problems.Q[draws, links], network.is_direct[links]
            self.T[draws, links] = safe_gains(row, V, direct)
        if move.certified is not None:
            self.turns[draws] += 1
            self.uncertified[draws] += np.logical_not(move.certified)

    def play(self, phases: Sequence[Phase]) -> None:
        stations = self.problems.network.stations
        for phase in phases:
            moves = []  # the movers act at once, so none may see what another has just done
            for station in _among(phase.movers, stations):
                moving = self.moving[:, station]
                draws = moving if phase.gains and not moving.all() else _ALL
                if phase.act and moving[draws].size:
                    turn = self.turn(station, draws, _among(phase.to, stations))
                    moves.append((station, phase.act(turn), draws))
            for move in moves:
                self.apply(*move)


def _among(nodes: Collection[int] | str, stations: int) -> Collection[int]:
    return range(stations) if isinstance(nodes, str) else nodes


class _Traffic:
    """The values that some phases send: `each` by a station that moves, and `fixed` by others."""

    def __init__(self, phases: Sequence[Phase], problems: Problems) -> None:
        network, stations = problems.network, problems.network.stations
        victims = np.bincount(network.link_station) - 1
        self.each, self.fixed = np.zeros(stations, int), 0
        for phase in phases:
            movers = _among(phase.movers, stations)
            if phase.gains:
                sharing = list(movers)
                self.each[sharing] += victims[sharing] * (stations if phase.gains == "table" else 1)
            for receiver in _among(phase.to, stations):
                users = network.link_user[network.links_from(receiver)].tolist()
                senders = [k for k in users if k in movers and k != receiver]
                if phase.gains:
                    self.each[senders] += 1
                else:
                    self.fixed += len(senders)
        self.total = self.fixed + int(self.each.sum())


def _better(old: Outcome, new: Outcome) -> Outcome:
    """The better of two starts, the earlier on a tie, charged for the work of both."""
    new.values_history = [old.values + values for values in new.values_history]
    return replace(
        new if new.utility > old.utility else old,
        turns=old.turns + new.turns,
        uncertified=old.uncertified + new.uncertified,
        values=old.values + new.values,
    )


class _Start:
    """One start of a method. Each draw has its own referee, and leaves when told."""

    def __init__(
        self, method: BuiltIn, schedule: Schedule, problems: Problems, number: int
    ) -> None:
        self.method, self.schedule, settings = method, schedule, method.settings
        self.beta = settings.beta
        draws, links, antennas, _ = problems.Q.shape
        stations = problems.network.stations
        self.state = state = BatchState(
            problems,
            V=np.zeros((draws, stations, antennas, 1), complex),
            T=np.zeros((draws, links)),
            heard=np.zeros((draws, links)),
            turns=np.zeros(draws, int),
            uncertified=np.zeros(draws, int),
            moving=np.ones((draws, stations), bool),
            caution=np.zeros(draws, int),
            beta=stages(self.beta)[0],
            settings=settings,
            start=number,
        )
        given = problems.given if number == 0 else ()
        for k in range(stations):
            beam = given[0].beams[k] if given else method.start(state.turn(k))
            beam = within_limit(np.asarray(beam), problems.antenna_limits[k])
            reaches_user = problems.Q[:, problems.network.direct_link[k]].any((1, 2))
            state.apply(k, Move(beam=np.where(np.reshape(reaches_user, (-1, 1)), beam, 0)))
        state.play(schedule.opening)
        self.first_beams = state.V[..., 0].copy()
        sharing = Phase(gains=schedule.gains)
        self.round, self.ahead, self.sharing = (
            _Traffic(phases, problems)
            for phases in (schedule.round, schedule.round[: schedule.ahead], [sharing])
        )
        self.values = np.full(draws, _Traffic([sharing, *schedule.opening], problems).total)
        self.drift, self.estimate = np.zeros(draws), np.zeros(draws, bool)
        self.values_history: list[list[int]] = [[] for _ in range(draws)]
        self.rate_history: list[list[list[float]]] = [[] for _ in range(draws)]
        self.referees = [
            Referee.of(settings, weights, schedule.guard) for weights in problems.weights.tolist()
        ]

    def finish(self) -> list[Outcome]:
        """Play rounds until every referee has stopped, then make each beam one that can be sent."""
        verdicts = self._judge(np.arange(len(self.referees)), self.state)
        while verdicts and self.schedule.round:
            beta = min(verdict.beta for verdict in verdicts.values())
            due = {d: verdicts.pop(d) for d in sorted(verdicts) if verdicts[d].beta == beta}
            verdicts |= self._round(due, beta)
        self._extract()
        self._scale_down()
        return self._outcomes()

    def _judge(self, draws: np.ndarray, state: BatchState) -> dict[int, Verdict]:
        rates, weights = state.problems.rates(state.T), state.problems.weights
        named = level = mean_rate(rates, weights, self.beta).tolist()
        if state.beta != self.beta:
            level = stage_mean(rates, weights, self.beta, state.beta).tolist()
        verdicts = {}
        for place, (draw, own) in enumerate(zip(draws.tolist(), rates.tolist(), strict=True)):
            referee = self.referees[draw]
            if verdict := referee.judge(own, (named[place], level[place])):
                verdicts[draw] = verdict
            self.rate_history[draw].append(referee.rates)
            self.values_history[draw].append(int(self.values[draw]))
        return verdicts

    def _round(self, due: dict[int, Verdict], beta: float) -> dict[int, Verdict]:
        """Play a round on a copy of some draws, and keep it in those whose referees accept it."""
        draws, state = np.array(list(due)), self.state
        trial = state.take(draws)
        trial.beta, trial.round = beta, max(verdict.round for verdict in due.values())
        trial.caution[:] = [verdict.caution for verdict in due.values()]
        for place, verdict in enumerate(due.values()):
            if verdict.movers is not None:
                trial.moving[place] = False
                trial.moving[place, list(verdict.movers)] = True
        self.method.play_round(trial)
        self.values[draws] += self.round.fixed + trial.moving @ self.round.each
        following = self._judge(draws, trial)
        if self.schedule.ahead:  # the next round was begun before the verdict, perhaps in vain
            for draw, verdict in due.items():
                if verdict.movers is None and not verdict.leads_on_to(following.get(draw)):
                    self.values[draw] += self.ahead.total
        state.turns[draws], state.uncertified[draws] = trial.turns, trial.uncertified
        accepted = np.array([not self.referees[draw].undone for draw in due])
        kept = draws[accepted]
        self.drift[kept] = abs(np.log1p(trial.T[accepted]) - np.log1p(state.T[kept])).max(-1)
        too_loud = overloads(trial.V[accepted][..., 0], state.problems.antenna_limits)
        self.estimate[kept] |= (too_loud | ~factors.is_vector(trial.V[accepted])).any(-1)
        state.V = factors.store(state.V, kept, trial.V[accepted])
        state.T[kept], state.heard[kept] = trial.T[accepted], trial.heard[accepted]
        return following

    def _extract(self) -> None:
        state, relaxed = self.state, ~factors.is_vector(self.state.V)
        for station in np.flatnonzero(relaxed.any(0)).tolist():
            assert self.schedule.extract is not None
            draws = np.flatnonzero(relaxed[:, station])
            state.apply(station, self.schedule.extract(state.turn(station, draws)), draws)
        self.values += relaxed @ self.sharing.each

    def _scale_down(self) -> None:
        state, limits = self.state, self.state.problems.antenna_limits
        too_loud = overloads(state.V[..., 0], limits)
        for k in np.flatnonzero(too_loud.any(0)).tolist():
            state.apply(k, Move(beam=within_limit(state.V[:, k, :, 0], limits[k])))
        self.values += too_loud @ _Traffic([Phase(gains="column")], state.problems).each

    def _outcomes(self) -> list[Outcome]:
        state, weights = self.state, self.state.problems.weights
        rates = state.problems.rates(state.T)
        utility = mean_rate(rates, weights, self.beta).tolist()
        outcomes = []
        for b, referee in enumerate(self.referees):
            beams = state.V[b, :, :, 0]
            if lost := below_start(self.method.settings, referee.history[0], utility[b]):
                beams, rates[b] = self.first_beams[b], self.rate_history[b][0]
                utility[b], self.drift[b] = referee.history[0], 0.0
            outcome = Outcome(
                slots=[Slot(1.0, state.problems.network.serving, beams, rates[b])],
                rates=rates[b],
                utility=utility[b],
                history=referee.history,
                rate_history=self.rate_history[b],
                stop=referee.stop or Stop.CONVERGED,
                turns=int(state.turns[b]),
                uncertified=int(state.uncertified[b]),
                drift=float(self.drift[b]),
                below_start=lost,
                values=int(self.values[b]),
                values_history=self.values_history[b],
                history_is_estimate=bool(self.estimate[b]),
            )
            outcomes.append(outcome)
        return outcomes
