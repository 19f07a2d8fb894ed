"""The hub's rate in one exchange: a station's part.

A station guesses many sets of prices, and finds the beam that `hub` would steer for each. The few
beams that span the others best are its basis B, which it keeps. It sends its links as seen through
B, and the hub answers with coefficients x. The beam is √p B x.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths import slots
from cobeam_maths.draws import Problems
from cobeam_maths.hub import sketches, steering, wire
from cobeam_maths.hub.sketches import Sketch
from cobeam_maths.hub.steering import OwnUsers
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import HubMethod, Packet, Turn
from cobeam_maths.lockstep import BuiltIn
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.outage import rician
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
    """At most. With 0, the basis is the antennas themselves."""
    residual: float
    """The share of the trial beams that the basis may miss."""
    slack: float
    """The rounding of a link, as a share of the least gain that a trial beam has on it."""


ONE_USER = Recipe(48, 1.5, 0.35, sketches.MOST_DIMENSIONS, 0.005, 0.002)
ONE_SLOT = Recipe(40, 0.7, 0.2, 7, 0.02, 0.004)
ALL_USERS = Recipe(12, 0.7, 0.2, 0, 0.0, 0.002)
LOWEST, SPREAD = -1.5, 0.8  # of log10 of a guessed price
HEADROOM = 1.1  # for the rounding, in the range of the hub's codes


class Sketching(BuiltIn, HubMethod):
    """A station's state holds its users' `mrt` beams, and the `bases` of its slots."""

    def respond(self, turn: Turn, answer: bytes) -> tuple[dict[str, Any], Packet]:
        return self._sketch(turn.network, turn.station, turn.row, turn.mean, turn.given)

    def adopt(self, turn: Turn, choice: bytes) -> list[Transmission]:
        return _transmissions(turn.state, choice, turn.row.shape[-1])

    def hub(
        self,
        network: Network,
        weights: np.ndarray,
        outage: np.ndarray,
        direct_rays: bool,
        rest_share: np.ndarray | float,
    ) -> "SketchHub":
        from cobeam_maths.hub.planner import HubSettings
        from cobeam_maths.hub.sketch_server import SketchHub

        settings = HubSettings(network, self.settings, outage, direct_rays)
        return SketchHub(settings, weights, rest_share, self.antennas)

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """Draws have bases of different sizes, so they are solved one by one."""
        return [self._solve(problems, draw) for draw in range(len(problems.Q))]

    def _solve(self, problems: Problems, draw: int) -> Outcome:
        network, antennas, states, reports = problems.network, problems.Q.shape[-1], [], []
        for k in range(network.stations):
            links, given = network.links_from(k), slots.transmissions(problems.given, k, antennas)
            mean = None if problems.mean is None else problems.mean[draw, links]
            state, report = self._sketch(network, k, problems.Q[draw, links], mean, given)
            states.append(state)
            reports.append(report)
        rays, rest_share = problems.mean is not None, problems.rest_share[draw]
        hub = self.hub(network, problems.weights[draw], problems.outage, rays, rest_share)
        hub.advance([report.data for report in reports])
        choice = hub.choice()
        sent = [_transmissions(states[k], each.data, antennas) for k, each in enumerate(choice)]
        schedule = slots.assemble_slots(sent, antennas)
        values = sum(packet.values for packet in [*reports, *choice])
        return Outcome(
            beams=slots.largest(schedule).beams,
            rates=hub.rates,
            utility=hub.utility,
            history=hub.history,
            rate_history=hub.rate_history,
            stop=Stop.CONVERGED if hub.converged else Stop.MAX_ROUNDS,
            values=values,
            values_history=[values] * len(hub.history),
            slots=schedule,
        )

    def _sketch(
        self,
        network: Network,
        station: int,
        row: np.ndarray,
        mean: np.ndarray | None,
        start: Sequence[Transmission],
    ) -> tuple[dict[str, Any], Packet]:
        timetable = timetable_of(network, self.settings.slots, self.settings.seed)
        if not timetable.counts[station]:
            return {}, Packet(b"", 0)
        wire.check_range(HEADROOM * np.einsum("laa->l", row).real)
        antennas, own = row.shape[-1], network.is_direct[network.links_from(station)]
        opened = steering.open_station(row, station, timetable, np.zeros(0, int), row[:0, 0])
        given = steering.longest_first(start)[: sketches.MOST_GIVEN]
        scopes = sketches.scopes_of(timetable, station, antennas, len(given))
        recipe = ONE_USER
        if not timetable.has_full_time:
            recipe = ONE_SLOT if antennas > sketches.FEW_ANTENNAS else ALL_USERS

        bases, made, working = [], [], len(scopes) - len(given)
        for number, (_, links) in enumerate(scopes):
            if number < working:
                roots = opened.served.roots[np.isin(opened.served.links, links)]
                B, least = _basis(row[links], own[links], roots, recipe, self.settings.seed)
            else:
                beam = given[number - working].beam
                B = beam[:, None] / (np.linalg.norm(beam) or 1.0)
                least = _least_gains(B.conj().T @ row @ B)
            within = recipe.slack * np.where(own[links], least / 4, 1 + least)
            rays = None if mean is None else mean[links]
            made.append(Sketch.of(row[links], rays, own[links], B, within))
            bases.append(B)

        alone = [opened.report.alone]
        if mean is not None:
            alone += rician.safe_ray_gains(row[own], mean[own], opened.mrt, True)
        users = np.array([each.user for each in given], int)
        powers = np.array([min(np.vdot(each.beam, each.beam).real, 1.0) for each in given])
        powers, users = powers * (users != NOBODY), np.maximum(users, network.own_users[0, station])
        report = sketches.Report(np.stack(alone, -1), users, powers, made)
        of_slot = [number for number, scope in enumerate(scopes) for _ in scope.slots]
        return {"mrt": opened.mrt, "bases": bases, "of_slot": of_slot}, report.packet()


def _transmissions(state: dict[str, Any], choice: bytes, antennas: int) -> list[Transmission]:
    reader, sent = wire.Reader(choice), []
    records = reader.take(wire.CHOSEN, int(reader.take(wire.COUNT, 1)[0])).tolist()
    for number, slot, user, in_turn, share, power, rate in records:
        direction = np.zeros(antennas, complex)
        if power > 0 and number == 0:
            direction = state["mrt"][slot]
        elif power > 0:
            B = state["bases"][state["of_slot"][slot]]
            coefficients = reader.take(sketches.COEFFICIENT, 2 * B.shape[1])
            direction = B @ sketches.directions(coefficients)
        sent.append(Transmission(share, user, direction * np.sqrt(power), rate, in_turn))
    return sent


def _basis(
    Q: np.ndarray, own: np.ndarray, roots: np.ndarray, recipe: Recipe, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """B (Nt, d) for some links (n, Nt, Nt), and each link's least gain over the trial beams."""
    antennas, turns = Q.shape[-1], np.repeat(np.arange(len(roots)), recipe.guesses)
    prices = np.tile(_guess_prices(Q, recipe, seed) * ~own[:, None], len(roots))
    trials = steering.steer(Q, OwnUsers(np.flatnonzero(own), roots, turns), prices)
    if not recipe.dimensions:
        gains = np.vecdot(trials, trials @ Q.mT).real
        gains[own] = np.where(turns == np.c_[: len(roots)], gains[own], np.inf)
        return np.eye(antennas, dtype=complex), np.maximum(gains.min(1), 0.0)
    seen = trials.conj() @ Q @ trials.T
    products = trials.conj() @ trials.T + np.tensordot(prices, seen, (0, 0))
    picks = _pick(products, min(recipe.dimensions, antennas), recipe.residual)
    return np.linalg.qr(trials[picks].T).Q, _least_gains(seen)


def _least_gains(seen: np.ndarray) -> np.ndarray:
    return np.maximum(np.einsum("laa->la", seen).real.min(1), 0.0)


def _guess_prices(Q: np.ndarray, recipe: Recipe, seed: int) -> np.ndarray:
    """(n, guesses). A strong link gets a lower price, as its user is heard anyway."""
    rng, shape = np.random.default_rng(seed), (len(Q), recipe.guesses)
    logs = np.linspace(LOWEST, recipe.highest, recipe.guesses) + SPREAD * rng.normal(size=shape)
    strength = 1 + np.einsum("laa->l", Q).real / Q.shape[-1]
    return 10**logs / strength[:, None] ** 0.25 * (rng.random(shape) >= recipe.silent)


def _pick(G: np.ndarray, most: int, residual: float) -> list[int]:
    """The trial beams that span the others best, by Gram-Schmidt in every guess's own metric.

    G[i, a, b] = v_aᴴ (I + Σ_j q_ij Q_j) v_b, for the trial beams v and the prices q of guess i.
    A plain projection would lose the nulls, on which that metric puts its weight.
    """
    lengths = np.einsum("iaa->ia", G).real
    whole, least, picks = lengths.diagonal().copy(), 1e-11 * lengths, list[int]()
    while len(picks) < most and np.mean(np.einsum("iii->i", G).real / whole) >= residual:
        lengths = np.maximum(np.einsum("iaa->ia", G).real, least)
        p = int((abs(np.einsum("iia->ia", G)) ** 2 / (lengths * whole[:, None])).sum(0).argmax())
        G = G - G[:, :, p, None] * (G[:, None, p, :] / lengths[:, p, None, None])
        picks.append(p)
    return picks
