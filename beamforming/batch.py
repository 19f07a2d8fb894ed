"""Run a method on many networks at once, with no messages: for sweeps and the control centre."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from beamforming import baselines, factors, rounds, sca
from beamforming.outage.rayleigh import gain_table, has_direct_link, rates
from beamforming.outcome import Outcome
from beamforming.rounds import Networks
from beamforming.solvers.conic import check_solver
from beamforming.stopping import Plan, Referee, stages
from beamforming.utility import mean_rate
from cobeam_base.errors import InputError

ITERATIVE: dict[str, tuple[rounds.Round, str]] = {  # the round, and the referee's guard
    "sca": (rounds.sca_round, "none"),
    "pricing": (rounds.pricing_round, "damp"),
    "parallel-pricing": (rounds.parallel_round, "thin"),
    "central": (rounds.central_round, "none"),
}
ALGORITHMS = (*ITERATIVE, "mrt", "zf", "tdma")


def solve(
    Q: np.ndarray,
    *,
    algorithm: str,
    weights: ArrayLike,
    outage: ArrayLike,
    beta: float,
    tolerance: float,
    max_rounds: int,
    solver: str = "fast",
    as_published: bool = False,
    starts: int = 1,
    seed: int = 0,
    start: np.ndarray | None = None,
) -> list[Outcome]:
    """Solve the scaled networks Q (B, K, K, Nt, Nt), keeping each one's best start.

    weights: (K,) or (B, K). outage: (K,). `start` gives beams (B, K, Nt) in place of MRT.
    A user with no direct link is left out of the utility.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}: use {', '.join(ALGORITHMS)}")
    check_solver(solver)
    Q = np.asarray(Q, complex)
    if not len(Q):
        return []
    stations = Q.shape[1]
    weights = np.asarray(weights, float) * has_direct_link(Q)
    outage = np.broadcast_to(np.asarray(outage, float), stations)
    if algorithm not in ITERATIVE:
        return _baseline(Q, algorithm, weights, outage, beta)
    guard = ITERATIVE[algorithm][1]
    best: list[Outcome] = []
    for number in range(max(starts, 1)):
        if number == 0 and start is not None:
            beams = np.array(start, complex)
        else:
            each = [baselines.start_beam(Q[:, k], k, number, seed) for k in range(stations)]
            beams = np.stack(each, 1)
        states = [beams[:, k, :, None].copy() for k in range(stations)]
        net = Networks(Q, weights, outage, solver, as_published, states, gain_table(Q, beams))
        referees = [Referee(w, beta, tolerance, max_rounds, guard, seed) for w in weights.tolist()]
        found = _Run(net, algorithm, referees).finish()
        best = (
            [_better(*pair, algorithm) for pair in zip(best, found, strict=True)] if best else found
        )
    if solver != "fast" or as_published:
        for outcome in best:
            if 0 < outcome.turns == outcome.uncertified:
                outcome.failure = "the CVXPY solver failed on every solve: use the solver fast"
    return best


def _better(old: Outcome, new: Outcome, algorithm: str) -> Outcome:
    """The better of two starts, the earlier on a tie, charged for the work of both."""
    if algorithm != "central":
        new.values_history = [old.values + values for values in new.values_history]
    return replace(
        new if new.utility > old.utility else old,
        turns=old.turns + new.turns,
        uncertified=old.uncertified + new.uncertified,
        values=old.values if algorithm == "central" else old.values + new.values,
    )


def _values(algorithm: str, stations: int, antennas: int) -> tuple[int, int, int, int]:
    """The real values sent at the opening, per round, per turn and per extraction."""
    links = stations * (stations - 1)
    return {
        "sca": (stations * links, 0, links, links),
        "pricing": (links, 0, 2 * (stations - 1), 0),
        "parallel-pricing": (2 * links, links, stations - 1, 0),
        "central": (stations**2 * antennas**2 + stations * (2 * antennas + 1), 0, 0, 0),
        "mrt": (links, 0, 0, 0),
        "zf": (links, 0, 0, 0),
        "tdma": (0, 0, 0, 0),
    }[algorithm]


def _baseline(
    Q: np.ndarray, algorithm: str, weights: np.ndarray, outage: np.ndarray, beta: float
) -> list[Outcome]:
    stations = Q.shape[1]
    blocked = np.zeros(weights.shape, bool)
    if algorithm == "zf":
        pairs = [baselines.zf(Q[:, k], k) for k in range(stations)]
        beams = np.stack([beam for beam, _ in pairs], 1)
        blocked = (weights > 0) & ~np.stack([exists for _, exists in pairs], 1)
    else:
        beams = np.stack([baselines.mrt(Q[:, k], k) for k in range(stations)], 1)
    T = gain_table(Q, beams)
    if algorithm == "tdma":
        found = baselines.tdma_rate(T.diagonal(0, 1, 2), outage, stations)
    else:
        found = rates(T, outage)
    values = _values(algorithm, stations, Q.shape[-1])[0]
    outcomes = [
        Outcome(
            beams[b], found[b], mean, [mean], found[b, None], values=values, values_history=[values]
        )
        for b, mean in enumerate(mean_rate(found, weights, beta).tolist())
    ]
    for b in np.flatnonzero(blocked.any(1)):
        outcomes[b].failure = (
            f"zero forcing does not exist: station {np.argmax(blocked[b])} has no direction "
            "that reaches its own user and no other"
        )
    return outcomes


class _Run:
    """One start of an iterative method. Each draw has its own referee, and leaves when told."""

    def __init__(self, net: Networks, algorithm: str, referees: list[Referee]) -> None:
        self.net, self.referees = net, referees
        self.round, self.guard = ITERATIVE[algorithm]
        stations, antennas = net.Q.shape[1], net.Q.shape[-1]
        self.solves_per_round = 1 if algorithm == "central" else stations
        opening, self.per_round, self.per_turn, self.per_extraction = _values(
            algorithm, stations, antennas
        )
        self.beta, self.seed = referees[0].beta, referees[0].seed
        self.values = [[opening] for _ in referees]
        # Parallel pricing sends the next round's gains before the verdict, and may waste them.
        self.ahead = stations * (stations - 1) if algorithm == "parallel-pricing" else 0
        self.wasted = [0] * len(referees)
        self.rate_history: list[list[list[float]]] = [[] for _ in referees]
        self.turns = [0] * len(referees)
        self.uncertified = np.zeros(len(referees), int)
        self.drift = np.zeros(len(referees))

    def finish(self) -> list[Outcome]:
        """Play rounds until every referee has stopped, then make each beam a vector."""
        plans = self._judge(np.arange(len(self.referees)), stages(self.beta)[0])
        while plans:
            beta = min(plan.beta for plan in plans.values())
            draws = sorted(draw for draw, plan in plans.items() if plan.beta == beta)
            plans.update(self._play(np.array(draws), [plans.pop(draw) for draw in draws]))
        return self._outcomes(self._extract())

    def _judge(self, draws: np.ndarray, beta: float) -> dict[int, Plan]:
        found, weights = rates(self.net.T[draws], self.net.outage), self.net.weights[draws]
        named = mean_rate(found, weights, self.beta).tolist()
        staged = named if beta == self.beta else mean_rate(found, weights, beta).tolist()
        plans = {}
        for draw, own, *means in zip(draws.tolist(), found.tolist(), named, staged, strict=True):
            referee = self.referees[draw]
            if plan := referee.judge(own, (means[0], means[1])):
                plans[draw] = plan
            self.rate_history[draw].append(referee.rates)
        return plans

    def _play(self, draws: np.ndarray, plans: list[Plan]) -> dict[int, Plan]:
        net = self.net
        T = net.T[draws]
        saved = [V[draws] for V in net.states] if self.guard != "none" else []
        self.uncertified[draws] += self.round(net, draws, plans)
        following = self._judge(draws, plans[0].beta)
        for draw, plan in zip(draws.tolist(), plans, strict=True):
            turns = self.solves_per_round if plan.movers is None else len(plan.movers)
            self.turns[draw] += turns
            sent = self.wasted[draw] + self.per_round + turns * self.per_turn
            self.values[draw].append(self.values[draw][-1] + sent)
            if self.ahead:
                assumed = replace(plan, round=plan.round + 1, undo=False)
                missed = plan.movers is None and following.get(draw) != assumed
                self.wasted[draw] = self.ahead * missed
        undone = np.array([self.referees[draw].undone for draw in draws.tolist()])
        drift = abs(np.log1p(net.T[draws]) - np.log1p(T)).max((1, 2))
        self.drift[draws[~undone]] = drift[~undone]
        if undone.any():
            net.T[draws[undone]] = T[undone]
            for V, old in zip(net.states, saved, strict=True):
                V[draws[undone]] = old[undone]
        return following

    def _extract(self) -> np.ndarray:
        net = self.net
        extracted = np.zeros(len(net.Q), int)
        for k, V in enumerate(net.states):
            draws = np.flatnonzero(~factors.is_vector(V))
            if draws.size:
                row, settings = net.Q[draws, k], (net.weights[draws], net.outage, self.beta)
                beams = sca.extract(row, k, V[draws], net.T[draws], *settings, self.seed)
                net.move(k, draws, row, beams[:, :, None])
                extracted[draws] += 1
        return extracted

    def _outcomes(self, extracted: np.ndarray) -> list[Outcome]:
        net = self.net
        beams = np.stack([V[:, :, 0] for V in net.states], 1)
        found = rates(net.T, net.outage)
        utility = mean_rate(found, net.weights, self.beta).tolist()
        return [
            Outcome(
                beams=beams[b],
                rates=found[b],
                utility=utility[b],
                history=referee.history,
                rate_history=np.array(self.rate_history[b]),
                rounds=referee.rounds,
                stop=str(referee.stop),
                turns=self.turns[b],
                uncertified=int(self.uncertified[b]),
                history_is_estimate=bool(extracted[b]),
                drift=float(self.drift[b]),
                values=self.values[b][-1]
                + self.wasted[b]
                + int(extracted[b]) * self.per_extraction,
                values_history=self.values[b],
            )
            for b, referee in enumerate(self.referees)
        ]
