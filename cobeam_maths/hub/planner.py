"""The hub's rounds: from the stations' gains to powers, shares of time and leakage weights.

In slot s, station k sends to its user j along a unit direction, with the gain G_ski at each user i.
The hub chooses the powers 0 ≤ p_sk ≤ 1, and the shares of time x_s ≥ 0 with Σ x_s = 1, to

    maximise  Σ_j a_j r_j^(1−b) / (1 − b),   or Σ_j a_j ln r_j for b = 1,

    where     r_j = Σ_s x_s log2(1 + ξ_sj p_sk G_skj), over the slots that serve user j,
    and       ξ_sj + Σ_{l≠k} ln(1 + ξ_sj p_sl G_slj) = −ln(1 − ε_j), the paper's (15).

Up to β = 2, b = β and the effective weights a are the users' weights α. A utility with β > 2 is
called steep: b stays at 2, and a moves towards α r^(2−β), which gives the same slope.

With one user a station there is also a full-time slot. It solves the same problem on its own, with
x = 1, and so finds the best single set of beams.

A round improves p and x, enters the slots in the pool, and answers each station with the weights
q_i = π_i / μ: the price of interference at user i over that of the station's power. The station
steers by them. Arrays over nodes are (B, S, K), and those over cross links are (B, E),
in the order of `Layout.incoming`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.baselines import noise_alone
from cobeam_maths.draws import Batched
from cobeam_maths.hub import wire
from cobeam_maths.hub.pool import Entries, HubSettings, Pool, best_shares
from cobeam_maths.hub.steering import FirstReport, Gains
from cobeam_maths.hub.timetable import Coupling, Layout, Timetable, by_user, sum_by
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rayleigh
from cobeam_maths.utility import mean_rate, relative_weights

STEPS = 20  # of the powers, in a pass
SPARSE_STEPS = 10  # along a list of links, where they cost far more; damped steps are all needed
FLOOR = 1e-6  # of a power, from which it can return
FLOOR_GAIN = 1e-3  # a station with strong links has a lower floor, at which they are this faint
LEAST_POWER_PRICE = 1e-3  # as a share of what a station's power earns
MOST_WEIGHT = 1e8
TINY = 1e-100

PASSES, STEEP_PASSES = 2, 6  # in a round; a utility is steep if β > 2
QUIET_ROUNDS, STEEP_QUIET_ROUNDS = 2, 4
SETBACK = 1e-4  # a fall of the full-time slot's utility, after which its weights move less
MOST_HALVINGS = 3
SWINGING = 8  # setbacks
FAR_BEHIND = 0.5  # as a share of the mixture
FADED = 1e-2  # a power at its floor is switched off, if it gives under this share of a rate


class OutageRoot(NamedTuple):
    """The outage equation ξ + Σ_k ln(1 + ξ T_k) = c, solved at some powers."""

    xi: np.ndarray
    """Nodes. A user's SINR threshold is ξ times its own gain."""
    load: np.ndarray
    """Nodes: D = 1 + Σ h T, where h = 1 / (1 + ξ T)."""


class SlotGains:
    """One round's gains in every slot, and the rates that powers give on them."""

    def __init__(self, layout: Layout, gains: Gains, budgets: np.ndarray) -> None:
        self.layout, self.links, self.own = layout, layout.incoming, gains.own
        self.cross = wire.decode(self.links.sort(gains.cross))
        self.budgets = budgets[:, layout.users]

    def solve_xi(self, powers: np.ndarray, version: int = 0) -> OutageRoot:
        """The left side is concave, so Newton's steps rise to ξ and never overstate a rate.

        The logarithm of a product is far quicker than a sum of logarithms. Its rounding is added
        to it, and where that matters, at a tiny outage, Σ ξ T is the tighter bound.
        """
        links, budget = self.links, self.budgets[version]
        received = links.times_far(self.cross, powers)
        total = links.total(received)
        rounding = rayleigh.EPSILON * links.counts.reshape(links.shape)
        xi = budget / (1 + total)
        for _ in range(100):
            factors = links.at_near(xi)
            factors *= received
            factors += 1
            logs = np.minimum(np.log(links.total(factors, np.multiply)) + rounding, xi * total)
            load = 1 + links.total(np.divide(received, factors, out=factors))
            step = (budget - xi - logs) / load
            xi = xi + step
            if (step <= 1e-6 * xi).all():
                break
        return OutageRoot(xi, load)

    def fade(self, powers: np.ndarray, root: OutageRoot) -> np.ndarray:
        """Links: h. Interference that fades does this share of the harm."""
        loads = self.links.times_far(self.cross, powers)
        loads *= self.links.at_near(root.xi)
        loads += 1
        return np.reciprocal(loads, out=loads)

    def rates(self, powers: np.ndarray, root: OutageRoot) -> np.ndarray:
        return np.log1p(root.xi * powers * self.own) * (rayleigh.ROUND_DOWN / rayleigh.LN2)

    def entries(self, powers: np.ndarray, number: int, slots: np.ndarray) -> Entries:
        """The slots at some powers, for the pool. `number` is the round of their directions."""
        roots = [self.solve_xi(powers, version) for version in range(len(self.budgets))]
        rates = np.stack([self.rates(powers, root) for root in roots], 2)
        origin = np.broadcast_to(np.c_[0 * slots + number, slots], (*rates.shape[:2], 2))
        return Entries(origin, np.broadcast_to(self.layout.users, powers.shape), powers, rates)

    def floor(self) -> np.ndarray:
        strongest = self.own + self.layout.sum_by_source(self.cross)
        return FLOOR_GAIN / np.maximum(strongest, FLOOR_GAIN / FLOOR)


class Objective(NamedTuple):
    """The sum above, with two terms for each user: its shared slots, and its full-time one."""

    term: np.ndarray
    """(S, K): the term that each node adds to, from 0 to 2 J."""
    effective_weights: np.ndarray
    """(B, 2 J): a."""
    shares: np.ndarray
    """(B, S). The full-time slot's is 1."""
    exponent: float
    """b, at most 2."""

    def totals(self, rates: np.ndarray) -> np.ndarray:
        """(B, 2 J): r, from the rates of the nodes."""
        timed = (rates * self.shares[:, :, None]).reshape(len(rates), -1)
        return sum_by(self.term.ravel(), timed, self.effective_weights.shape[1]) + TINY

    def slope(self, sinr: np.ndarray) -> np.ndarray:
        """What a node's ln γ is worth, for each unit of its slot's time."""
        worth = self.effective_weights
        if self.exponent:
            worth = worth / self.totals(np.log1p(sinr)) ** self.exponent
        return worth[:, self.term] * sinr / (1 + sinr)


def improve_powers(
    gains: SlotGains,
    objective: Objective,
    powers: np.ndarray,
    root: OutageRoot,
    limits: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """A pass: on the tangent of 1/ξ, move each power to where its gain and its harm balance."""
    harm = Coupling(gains.layout, gains.fade(powers, root) * gains.cross)
    signal = gains.own * root.xi * root.load
    damping = 1 / max(objective.exponent, 1.0)
    for _ in range(SPARSE_STEPS if harm.matrix is None and damping == 1 else STEPS):
        load = 1 + harm.from_sources(powers)
        slope = objective.slope(signal * powers / load)
        cost = harm.from_victims(slope / load)
        balanced = slope / np.maximum(cost, TINY * slope + TINY**3)
        if damping < 1:
            balanced = balanced**damping * powers ** (1 - damping)
        powers = np.minimum(np.maximum(balanced, limits[0]), limits[1])
    return powers


def leakage_weights(
    gains: SlotGains, objective: Objective, powers: np.ndarray, root: OutageRoot
) -> np.ndarray:
    """q: the price π of interference on each link, over the price μ of its station's power."""
    slope = objective.slope(root.xi * powers * gains.own)
    prices = gains.fade(powers, root) * gains.links.at_near(slope / root.load)
    earned = slope / (powers + TINY)
    spare = earned - gains.layout.sum_by_source(prices * gains.cross)
    power_price = gains.links.at_far(np.maximum(spare, LEAST_POWER_PRICE * earned))
    return prices / np.maximum(power_price, prices / MOST_WEIGHT + TINY**3)


@dataclass
class Planner(Batched):
    """The hub's work on B draws. It knows the links only by the gains that it is given.

    Its fields are all that a round takes over from the last.
    """

    settings: HubSettings
    layout: Layout
    pool: Pool
    powers: np.ndarray
    """(B, S, K)."""
    shares: np.ndarray
    """(B, S). The full-time slot's is 1."""
    log_effective_weights: np.ndarray
    """(B, 2, J): ln a, in the shared slots and in the full-time one."""
    answer: np.ndarray
    """(B, E): the coded weights that the stations were last sent, in the order of the wire."""
    full_time_utility: np.ndarray
    setbacks: np.ndarray
    recent: np.ndarray
    """(B, up to 5, 2): after the last rounds, the pool's utility and the full-time slot's."""
    round: int = 0
    given: int = 0
    """How many slots the warm start had."""

    @classmethod
    def from_first_reports(
        cls, settings: HubSettings, weights: np.ndarray, first: FirstReport, rest_share: ArrayLike
    ) -> "Planner":
        """The hub after its first round. weights: (B, J)."""
        timetable = settings.timetable
        draws, given = len(weights), len(first.given_users)
        fresh, working = timetable.opening(given)
        users = np.concatenate([first.given_users, timetable.users[fresh]])
        powers = np.concatenate([first.given_powers, timetable.powers[fresh]])
        pool = Pool.of_tdma(settings, weights, first.alone / noise_alone(rest_share))
        layout, gains = _select_slots(first, timetable, users, working)
        shared = len(working) - timetable.has_full_time
        shares = np.ones((draws, len(working)))
        shares[:, :shared] /= max(shared, 1)
        log_weights = np.log(weights + TINY)
        if np.isinf(settings.beta):  # the harmonic mean of R / α, with the weights α
            log_weights *= 2
        planner = cls(
            settings,
            layout,
            pool,
            powers=np.stack([powers[working]] * draws),
            shares=shares,
            log_effective_weights=np.stack([log_weights, log_weights], 1),
            answer=np.zeros((draws, 0), wire.CODE),
            full_time_utility=np.zeros(draws),
            setbacks=np.zeros(draws, int),
            recent=np.zeros((draws, 0, 2)),
            given=given,
        )
        if first.mrt_cross.size:  # the rounds know nothing of the radio's cap, and can lose to MRT
            mrt = Layout(timetable.network, timetable.users[:1])
            mrt_gains = Gains(first.alone[:, mrt.users], first.mrt_cross)
            planner.enter(mrt, mrt_gains, 1.0, np.zeros(1, int), number=0)
        if given:
            slots = np.arange(given)
            start = _select_slots(first, timetable, users, slots)
            planner.enter(*start, first.given_powers, slots, number=1)
        planner.advance(gains, working)
        return planner

    def lose(self, stations: list[int]) -> None:
        self.pool.silence(stations)
        self.recent = self.recent[:, :0]
        self.full_time_utility[:] = 0.0

    @property
    def converged(self) -> np.ndarray:
        """(B,): whether the last few rounds together gained less than the tolerance.

        The full-time slot must have come to rest too, as it can climb for many rounds below the
        pool's best and then overtake it. Nobody waits for one that merely swings, that is far
        behind a mixture, or that had its chance in the run that gave the slots to start from.
        """
        recent, tolerance = self.recent, self.settings.tolerance
        if recent.shape[1] <= self._quiet_rounds or not tolerance:
            return np.zeros(len(recent), bool)
        mixture, full_time = recent[:, :, 0], recent[:, -1 - QUIET_ROUNDS :, 1]
        enough = tolerance * mixture[:, -1]
        at_rest = (np.ptp(full_time, axis=1) <= enough) | (self.setbacks >= SWINGING)
        if self._shared:
            at_rest |= (full_time[:, -1] < FAR_BEHIND * mixture[:, -1]) | (self.given > 1)
        return (mixture[:, -1] - mixture[:, 0] <= enough) & at_rest

    @property
    def finished(self) -> np.ndarray:
        """(B,). The first report is the opening, which the limit on the rounds does not count."""
        return self.converged | (self.round > self.settings.max_rounds)

    def advance(self, reported: Gains, slots: np.ndarray | None = None) -> None:
        """One round. `slots` are the stations' numbers for the working slots, if they differ."""
        gains = SlotGains(self.layout, reported, self.settings.budgets)
        sends = self._sends(self.layout)
        limits = gains.floor() * sends, sends * 1.0
        powers = np.clip(self.powers, *limits)
        root = gains.solve_xi(powers)
        # Slots that start afresh share the first round equally, or some would never take hold.
        if self.given > 1 and not self.round:
            self._share_time(gains.rates(powers, root))
        for _ in range(STEEP_PASSES if self.settings.steep else PASSES):
            powers = improve_powers(gains, self._objective(), powers, root, limits)
            root = gains.solve_xi(powers)
            rates = gains.rates(powers, root)
            if self.round or self.given > 1:
                self._share_time(rates)
            if self.settings.steep:
                self._favour_the_weak(rates)

        objective = self._objective()
        faded = powers <= limits[0]
        if self.settings.beta > 0:
            faded &= rates < FADED * objective.totals(rates)[:, objective.term]
        slots = np.arange(rates.shape[1]) if slots is None else slots
        self.pool.add(gains.entries(powers * ~faded, self.round + 1, slots))
        self.pool.mix()
        self.pool.prune(newest=rates.shape[1] if self.settings.timetable.shared else 0)
        self._count_setbacks(rates)
        self._answer_with(leakage_weights(gains, objective, powers, root))
        latest = np.c_[self.pool.utility(), self.full_time_utility][:, None]
        self.recent = np.hstack([self.recent[:, -self._quiet_rounds :], latest])
        self.powers = powers
        self.round += 1

    @property
    def _quiet_rounds(self) -> int:
        return STEEP_QUIET_ROUNDS if self.settings.steep else QUIET_ROUNDS

    @property
    def _shared(self) -> int:
        return len(self.layout.users) - self.settings.timetable.has_full_time

    def _sends(self, layout: Layout) -> np.ndarray:
        """(B, S, K): the nodes whose user counts. The others stay silent."""
        return (self.pool.weights[:, layout.users] > 0) & (layout.users != NOBODY)

    def _effective_weights(self) -> np.ndarray:
        """(B, 2, J): a, with the largest at 1."""
        counted = self.pool.weights[:, None, :] > 0
        logs = np.where(counted, self.log_effective_weights, -1e9)
        return np.exp(np.maximum(logs - logs.max(2, keepdims=True), np.log(TINY))) * counted

    def _objective(self) -> Objective:
        term = np.maximum(self.layout.users, 0)
        term[self._shared :] += self.pool.weights.shape[1]
        effective_weights = self._effective_weights().reshape(len(self.pool.weights), -1)
        return Objective(term, effective_weights, self.shares, self.settings.exponent)

    def _share_time(self, rates: np.ndarray) -> None:
        if shared := self._shared:
            table = by_user(rates, self.layout.users, self.pool.weights.shape[1])[:, :shared]
            shares = best_shares(table, self._effective_weights()[:, 0], self.settings.exponent)
            self.shares[:, :shared] = shares

    def _favour_the_weak(self, rates: np.ndarray) -> None:
        """Move a towards α r^(2−β), at which the harmonic mean has the slope of the β-mean."""
        beta, logs = self.settings.beta, self.log_effective_weights
        log_rates = np.log(self._objective().totals(rates)).reshape(logs.shape)
        log_weights = np.log(relative_weights(self.pool.weights) + TINY)[:, None, :]
        if np.isinf(beta):
            logs -= (log_rates - log_weights) / 2
        else:
            logs += (log_weights - (beta - 2) * log_rates - logs) / (2 * beta - 3)

    def enter(
        self, layout: Layout, reported: Gains, powers: ArrayLike, slots: np.ndarray, number: int
    ) -> None:
        """Put slots in the pool as they are, without working on them."""
        gains = SlotGains(layout, reported, self.settings.budgets)
        self.pool.add(gains.entries(self._sends(layout) * powers, number, slots))

    def _count_setbacks(self, rates: np.ndarray) -> None:
        if self.settings.timetable.has_full_time:
            weights = self.pool.weights
            full_time = by_user(rates[:, -1], self.layout.users[-1], weights.shape[1])
            utility = mean_rate(full_time, weights, self.settings.beta)
            self.setbacks += utility < self.full_time_utility * (1 - SETBACK)
            self.full_time_utility = utility

    def _answer_with(self, weights: np.ndarray) -> None:
        """Go only part of the way under a steep utility, or in a full-time slot that overshot."""
        answer = np.empty(weights.shape, wire.CODE)
        answer[:, self.layout.incoming.order] = wire.encode_weights(weights)
        is_full_time = np.arange(len(self.layout.users)) >= self._shared
        halvings = np.minimum(self.setbacks, MOST_HALVINGS)[:, None] * is_full_time
        if self.round and (self.settings.steep or halvings.any()):
            reach = (0.5 ** np.maximum(halvings, self.settings.steep)).take(self.layout.slot, 1)
            answer = np.rint(reach * answer + (1 - reach) * self.answer).astype(wire.CODE)
        self.answer = answer


def _select_slots(
    first: FirstReport, timetable: Timetable, users: np.ndarray, slots: np.ndarray
) -> tuple[Layout, Gains]:
    """The layout and the gains of some of the first report's slots."""
    layout = Layout(timetable.network, users[slots])
    if not len(first.given_users):
        return layout, first.gains
    # Stations do not know whom the others serve in a warm start, so they report all their links.
    place = np.cumsum(timetable.cross_links) - 1
    cross = first.gains.cross[:, place[layout.link] * len(users) + slots[layout.slot]]
    return layout, Gains(first.gains.own[:, slots], cross)
