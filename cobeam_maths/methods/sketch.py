"""The hub's rate in one exchange: a station's part.

A station guesses many sets of prices, and finds the beam that `hub` would steer for each. The few
beams that span the others best are its basis B. It sends its links as seen through
B, and the hub answers with coefficients x. The beam is √p B x.

The basis is picked by Gram-Schmidt in each guess's own metric, I + Σ q_j Q_j, because a plain
projection would lose the nulls. A link's precision is a share of the noise plus the least gain that
a trial beam has on it, so a weak link costs almost nothing. With several users and over 8 antennas,
each slot has its own sketch. A start saves no time, and only its 255 longest slots are sure to be
used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths import slots
from cobeam_maths.antennas import antenna_load
from cobeam_maths.draws import Problems
from cobeam_maths.hub import sketches, steering, wire
from cobeam_maths.hub.sketches import Scope, Sketch
from cobeam_maths.hub.steering import OwnUsers
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import HubMethod, HubProblem, Packet, RunSettings, Turn
from cobeam_maths.lockstep import BuiltIn
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.slots import Outcome, Transmission

if TYPE_CHECKING:
    from cobeam_maths.hub.sketch_server import SketchHub


class Recipe(NamedTuple):
    """How a sketch is made."""

    guesses: int
    """Sets of prices, for each own user."""
    highest: float
    """log10 of the prices in the last guess. They rise evenly from those of the first."""
    silent: float
    """The chance that a guess puts no price on a link."""
    dimensions: int
    """At most."""
    residual: float
    """The share of the trial beams that the basis may miss."""
    slack: float
    """The rounding of a link, as a share of the least gain that a trial beam has on it."""


ONE_USER = Recipe(48, 1.5, 0.35, sketches.MOST_DIMENSIONS, 0.005, 0.002)
ONE_SLOT = Recipe(40, 0.7, 0.2, 7, 0.02, 0.004)
ALL_USERS = ONE_SLOT._replace(guesses=12, slack=0.002)  # with B = I
LOWEST, SPREAD = -1.5, 0.8  # of log10 of a guessed price
HEADROOM = 1.1  # for the rounding, in the range of the hub's codes


class Sketching(BuiltIn, HubMethod):
    def respond(self, turn: Turn, answer: bytes) -> tuple[dict[str, Any], Packet]:
        known = turn.network, turn.station, turn.row, turn.mean, turn.antenna_limit
        return Station(self.settings, *known).report(turn.given)

    def adopt(self, turn: Turn, choice: bytes) -> list[Transmission]:
        return _transmissions(turn.state, choice, turn.row.shape[-1], turn.antenna_limit)

    def hub(self, problem: HubProblem) -> "SketchHub":
        from cobeam_maths.hub.sketch_server import SketchHub

        return SketchHub(problem, self.settings, self.antennas)

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """Draws have bases of different sizes, so they are solved one by one."""
        return [self._solve(problems, draw) for draw in range(len(problems.Q))]

    def _solve(self, problems: Problems, draw: int) -> Outcome:
        network, antennas, states, reports = problems.network, problems.Q.shape[-1], [], []
        limits = problems.antenna_limits.tolist()
        for k, limit in enumerate(limits):
            links, given = network.links_from(k), slots.transmissions(problems.given, k, antennas)
            mean = None if problems.mean is None else problems.mean[draw, links]
            station = Station(self.settings, network, k, problems.Q[draw, links], mean, limit)
            state, report = station.report(given)
            states.append(state)
            reports.append(report)
        by_user = problems.weights[draw], problems.outage, problems.rest_share[draw]
        hub = self.hub(HubProblem(network, *by_user, problems.mean is not None))
        hub.advance([report.data for report in reports])
        choice = hub.choice()
        sent = [
            _transmissions(states[k], each.data, antennas, limits[k])
            for k, each in enumerate(choice)
        ]
        schedule = slots.assemble_slots(sent, antennas)
        values = sum(packet.values for packet in [*reports, *choice])
        return Outcome(
            rates=hub.rates,
            utility=hub.utility,
            history=hub.history,
            rate_history=hub.rate_history,
            stop=Stop.CONVERGED if hub.converged else Stop.MAX_ROUNDS,
            values=values,
            values_history=[values] * len(hub.history),
            slots=schedule,
        )


@dataclass
class Station:
    """What one station knows, as in its `Turn`."""

    settings: RunSettings
    network: Network
    number: int
    row: np.ndarray
    mean: np.ndarray | None
    limit: float

    def report(self, start: Sequence[Transmission]) -> tuple[dict[str, Any], Packet]:
        """Its state and its report. The state holds its users' `mrt`, and the slots' `bases`."""
        k, row, limit = self.number, self.row, self.limit
        timetable = timetable_of(self.network, self.settings.slots, self.settings.seed)
        if not timetable.counts[k]:
            return {}, Packet(b"", 0)
        wire.check_range(HEADROOM * np.einsum("laa->l", row).real)
        opened = steering.open_station(row, k, timetable, np.zeros(0, int), row[:0, 0], limit)
        alone, mine = [opened.report.alone], opened.served.links
        if self.mean is not None:
            alone += rician.safe_ray_gains(row[mine], self.mean[mine], opened.mrt, True)

        given, first_user = steering.longest_first(start), self.network.own_users[0, k]
        if timetable.has_full_time and timetable.shared:  # as under `hub`, MRT gets a slot
            given.insert(0, Transmission(0.0, first_user, opened.mrt[0], 0.0))
        del given[sketches.MOST_GIVEN :]
        users = np.array([each.user for each in given], int)
        beams = np.array([each.beam for each in given], complex).reshape(-1, row.shape[-1])
        powers = np.maximum(np.vecdot(beams, beams).real, antenna_load(beams, limit))
        beams /= np.sqrt(np.where(powers > 0, powers, 1.0))[:, None]
        powers = np.minimum(powers, 1.0) * (users != NOBODY)
        users[users == NOBODY] = first_user

        scopes = sketches.scopes_of(timetable, k, row.shape[-1], limit, len(given))
        recipe = ALL_USERS if scopes[0].is_whole else ONE_SLOT
        recipe = ONE_USER if timetable.has_full_time else recipe
        working = scopes[: len(scopes) - len(given)]
        chosen = [self._choose_basis(scope, opened.served, recipe) for scope in working]
        chosen += [(beam[:, None], rayleigh.gains(row, beam[:, None])) for beam in beams]
        pairs = zip(scopes, chosen, strict=True)
        bases, made = zip(*(self._sketch(s, *each, recipe) for s, each in pairs), strict=True)
        report = sketches.Report(limit, np.stack(alone, -1), users, powers, scopes, made)
        of_slot = [number for number, scope in enumerate(scopes) for _ in scope.slots]
        return {"mrt": opened.mrt, "bases": list(bases), "of_slot": of_slot}, report.packet()

    def _is_own(self, scope: Scope) -> np.ndarray:
        return self.network.is_direct[self.network.links_from(self.number)][scope.links]

    def _choose_basis(
        self, scope: Scope, served: OwnUsers, recipe: Recipe
    ) -> tuple[np.ndarray, np.ndarray]:
        """B, and each link's least gain over the trial beams."""
        Q, own = self.row[scope.links], self._is_own(scope)
        roots = served.roots[np.isin(served.links, scope.links)]
        prices = np.tile(_guess_prices(Q, recipe, self.settings.seed) * ~own[:, None], len(roots))
        turns = np.repeat(np.arange(len(roots)), recipe.guesses)
        trials = steering.steer(Q, OwnUsers(np.flatnonzero(own), roots, turns), prices, self.limit)
        gains = np.vecdot(trials, trials @ Q.mT).real
        gains[own] = np.where(turns == np.c_[: len(roots)], gains[own], np.inf)
        B = np.eye(Q.shape[-1]) if scope.is_whole else _span(Q, trials, prices, recipe)
        return B, np.maximum(gains.min(1), 0.0)

    def _sketch(
        self, scope: Scope, B: np.ndarray, least: np.ndarray, recipe: Recipe
    ) -> tuple[np.ndarray, Sketch]:
        """The basis as both ends will have it, and the links as seen through that."""
        shown, own = np.zeros((B.shape[1], 0), int), self._is_own(scope)
        if scope.shows_basis:
            shown = sketches.round_directions(B.T, np.dtype("i1"))
            B = sketches.directions(shown).T
        within = recipe.slack * np.where(own, least / 4, 1 + least)
        rays = None if self.mean is None else self.mean[scope.links]
        return B, Sketch.of(self.row[scope.links], rays, own, B, within)._replace(basis=shown)


def _transmissions(
    state: dict[str, Any], choice: bytes, antennas: int, limit: float
) -> list[Transmission]:
    reader, sent = wire.Reader(choice), []
    records = reader.take(wire.CHOSEN, int(reader.take(wire.COUNT, 1)[0])).tolist()
    for number, slot, user, in_turn, share, power, rate in records:
        direction = np.zeros(antennas, complex)
        if power > 0 and number == 0:
            direction = state["mrt"][slot]
        elif power > 0:
            B = state["bases"][state["of_slot"][slot]]
            integers = reader.take(sketches.COEFFICIENT, 2 * B.shape[1])
            direction = B @ sketches.at_full_power(integers, B, limit)
        sent.append(Transmission(share, user, direction * np.sqrt(power), rate, in_turn))
    return sent


def _guess_prices(Q: np.ndarray, recipe: Recipe, seed: int) -> np.ndarray:
    """(n, guesses): the weights q that the hub might give some links."""
    rng, shape = np.random.default_rng(seed), (len(Q), recipe.guesses)
    logs = np.linspace(LOWEST, recipe.highest, recipe.guesses) + SPREAD * rng.normal(size=shape)
    strength = 1 + np.einsum("laa->l", Q).real / Q.shape[-1]
    return (rng.random(shape) >= recipe.silent) * 10**logs / strength[:, None] ** 0.25


def _span(Q: np.ndarray, trials: np.ndarray, prices: np.ndarray, recipe: Recipe) -> np.ndarray:
    """B (Nt, d): the trial beams that span the others best, by Gram-Schmidt in each guess's metric.

    G[i, a, b] = v_aᴴ (I + Σ_j q_ij Q_j) v_b, for the trial beams v and the prices q of guess i.
    A plain projection would lose the nulls, on which that metric puts its weight.
    """
    G = trials.conj() @ trials.T + np.tensordot(prices, trials.conj() @ Q @ trials.T, (0, 0))
    lengths, antennas, picks = np.einsum("iaa->ia", G).real, Q.shape[-1], list[int]()
    whole, least = lengths.diagonal().copy(), 1e-11 * lengths
    for _ in range(min(recipe.dimensions, antennas)):
        lengths = np.maximum(np.einsum("iaa->ia", G).real, least)
        p = int((abs(np.einsum("iia->ia", G)) ** 2 / (lengths * whole[:, None])).sum(0).argmax())
        G -= G[:, :, p, None] * (G[:, None, p, :] / lengths[:, p, None, None])
        picks.append(p)
        if np.mean(np.einsum("iii->i", G).real / whole) < recipe.residual:
            break
    B = np.linalg.qr(trials[picks].T).Q
    # The columns' phases are arbitrary. Fixing them keeps a row's last digits out of the rounding.
    return B * np.exp(-1j * np.angle(np.sqrt(np.arange(2, antennas + 2)) @ B))
