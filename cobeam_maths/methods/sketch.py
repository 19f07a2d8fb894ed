"""The hub's rate in one exchange: a station's part.

A station guesses many sets of prices, and finds the beam that `hub` would steer for each. The few
beams that span the others best are its basis B. It sends its links as seen through
B, and the hub answers with coefficients x. The beam is √p B x.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths import slots
from cobeam_maths.antennas import antenna_load
from cobeam_maths.draws import Problems
from cobeam_maths.hub import sketches, steering, wire
from cobeam_maths.hub.sketches import Sketch
from cobeam_maths.hub.steering import OwnUsers
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import HubMethod, Packet, Turn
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


class Station(NamedTuple):
    """What a station knows, as in its `Turn`."""

    network: Network
    number: int
    row: np.ndarray
    mean: np.ndarray | None
    antenna_limit: float
    given: Sequence[Transmission]


class Sketching(BuiltIn, HubMethod):
    """A station's state holds its users' `mrt` beams, and the `bases` of its slots."""

    def respond(self, turn: Turn, answer: bytes) -> tuple[dict[str, Any], Packet]:
        row, limit = turn.row, turn.antenna_limit
        return self._sketch(Station(turn.network, turn.station, row, turn.mean, limit, turn.given))

    def adopt(self, turn: Turn, choice: bytes) -> list[Transmission]:
        return _transmissions(turn.state, choice, turn.row.shape[-1], turn.antenna_limit)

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
        limits = problems.antenna_limits.tolist()
        for k, limit in enumerate(limits):
            links, given = network.links_from(k), slots.transmissions(problems.given, k, antennas)
            mean = None if problems.mean is None else problems.mean[draw, links]
            state, report = self._sketch(
                Station(network, k, problems.Q[draw, links], mean, limit, given)
            )
            states.append(state)
            reports.append(report)
        rays, rest_share = problems.mean is not None, problems.rest_share[draw]
        hub = self.hub(network, problems.weights[draw], problems.outage, rays, rest_share)
        hub.advance([report.data for report in reports])
        choice = hub.choice()
        sent = [
            _transmissions(states[k], each.data, antennas, limits[k])
            for k, each in enumerate(choice)
        ]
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

    def _sketch(self, station: Station) -> tuple[dict[str, Any], Packet]:
        network, k, row, mean, limit, start = station
        timetable = timetable_of(network, self.settings.slots, self.settings.seed)
        if not timetable.counts[k]:
            return {}, Packet(b"", 0)
        wire.check_range(HEADROOM * np.einsum("laa->l", row).real)
        antennas, own = row.shape[-1], network.is_direct[network.links_from(k)]
        opened = steering.open_station(row, k, timetable, np.zeros(0, int), row[:0, 0], limit)
        alone = [opened.report.alone]
        if mean is not None:
            alone += rician.safe_ray_gains(row[own], mean[own], opened.mrt, True)

        given = steering.longest_first(start)[: sketches.MOST_GIVEN - 1]
        if timetable.has_full_time and timetable.shared:  # as under `hub`, MRT gets a slot
            given.append(Transmission(0.0, network.own_users[0, k], opened.mrt[0], 0.0))
        users = np.array([each.user for each in given], int)
        beams = np.array([each.beam for each in given], complex).reshape(-1, antennas)
        powers = np.maximum(np.vecdot(beams, beams).real, antenna_load(beams, limit))
        beams /= np.sqrt(np.where(powers > 0, powers, 1.0))[:, None]
        powers = np.minimum(powers, 1.0) * (users != NOBODY)
        users[users == NOBODY] = network.own_users[0, k]

        scopes, bases, made = sketches.scopes_of(timetable, k, antennas, limit, len(given)), [], []
        recipe = (
            ONE_USER if timetable.has_full_time else ALL_USERS if scopes[0].is_whole else ONE_SLOT
        )
        for scope in scopes:
            Q, is_own, place = (
                row[scope.links],
                own[scope.links],
                scope.slots[0] - len(timetable.users),
            )
            if place >= 0:  # a given beam is a basis of its own
                B = beams[place, :, None]
                least = rayleigh.gains(Q, B)
            else:
                roots = opened.served.roots[np.isin(opened.served.links, scope.links)]
                trials, prices, least = _try_prices(
                    Q, is_own, roots, limit, recipe, self.settings.seed
                )
                B = np.eye(antennas) if scope.is_whole else _basis(Q, trials, prices, recipe)
            shown = np.zeros((B.shape[1], 0), int)
            if scope.shows_basis:
                shown = sketches.round_directions(B.T, np.dtype("i1"))
                B = sketches.directions(shown).T
            within = recipe.slack * np.where(is_own, least / 4, 1 + least)
            rays = None if mean is None else mean[scope.links]
            made.append(Sketch.of(Q, rays, is_own, B, within)._replace(basis=shown))
            bases.append(B)

        report = sketches.Report(limit, np.stack(alone, -1), users, powers, scopes, made)
        of_slot = [number for number, scope in enumerate(scopes) for _ in scope.slots]
        return {"mrt": opened.mrt, "bases": bases, "of_slot": of_slot}, report.packet()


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


def _try_prices(
    Q: np.ndarray, own: np.ndarray, roots: np.ndarray, limit: float, recipe: Recipe, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trial beams (N, Nt), their guessed prices (n, N), and each link's least gain over them."""
    rng, shape = np.random.default_rng(seed), (len(Q), recipe.guesses)
    logs = np.linspace(LOWEST, recipe.highest, recipe.guesses) + SPREAD * rng.normal(size=shape)
    strength = 1 + np.einsum("laa->l", Q).real / Q.shape[-1]
    priced = (rng.random(shape) >= recipe.silent) & ~own[:, None]
    prices = np.tile(priced * 10**logs / strength[:, None] ** 0.25, len(roots))
    turns = np.repeat(np.arange(len(roots)), recipe.guesses)
    trials = steering.steer(Q, OwnUsers(np.flatnonzero(own), roots, turns), prices, limit)
    gains = np.vecdot(trials, trials @ Q.mT).real
    gains[own] = np.where(turns == np.c_[: len(roots)], gains[own], np.inf)
    return trials, prices, np.maximum(gains.min(1), 0.0)


def _basis(Q: np.ndarray, trials: np.ndarray, prices: np.ndarray, recipe: Recipe) -> np.ndarray:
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
