"""The hub's rate in one exchange: a station's part.

A station guesses many sets of prices, and finds the beam that `hub` would steer for each. The few
beams that span the others best are its basis B. It sends its links as seen through
B, and the hub answers with coefficients x. The beam is √p B x.

A link's precision is a share of the noise plus the least gain that a trial beam has on it, so a
weak link costs almost nothing. With several users and over 8 antennas, each slot has its own
sketch. A start saves no time, and only its 255 longest slots are sure to be used.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths import slots
from cobeam_maths.draws import Problems
from cobeam_maths.hub import sketches, steering, wire
from cobeam_maths.hub.sketches import Scope, Sketch
from cobeam_maths.hub.steering import Station
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import HubMethod, HubProblem, Packet, State, StationProblem
from cobeam_maths.lockstep import BuiltIn
from cobeam_maths.methods.hub import transmissions
from cobeam_maths.network import NOBODY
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
    """A station's state holds its users' `mrt`, its `bases`, and the basis `of_slot`."""

    def respond(self, known: StationProblem, state: State, answer: bytes) -> tuple[State, Packet]:
        network, k, row, mean, limit, start = known
        timetable = timetable_of(network, self.settings.slots, self.settings.seed)
        if not timetable.counts[k]:
            return state, Packet(b"", 0)
        wire.check_range(HEADROOM * np.einsum("laa->l", row).real)
        opened = steering.open_station(steering.pack(row), k, timetable, [], limit)
        alone, mine = [opened.report.alone], opened.station.own
        if mean is not None:
            alone += rician.safe_ray_gains(row[mine], mean[mine], opened.mrt, True)

        given, first_user = steering.longest_first(start), network.own_users[0, k]
        if timetable.has_full_time and timetable.shared:  # as under `hub`, MRT gets a slot
            given.insert(0, Transmission(0.0, first_user, opened.mrt[0], 0.0))
        del given[sketches.MOST_GIVEN :]
        users, beams, powers = steering.split_beams(given, row.shape[-1], limit)
        powers *= users != NOBODY
        users[users == NOBODY] = first_user

        scopes = sketches.scopes_of(timetable, k, row.shape[-1], limit, len(given))
        recipe = ALL_USERS if scopes[0].is_whole else ONE_SLOT
        recipe = ONE_USER if timetable.has_full_time else recipe
        working, seed = scopes[: len(scopes) - len(given)], self.settings.seed
        chosen = [_choose_basis(row, opened.station, scope, recipe, seed) for scope in working]
        chosen += [(beam[:, None], rayleigh.gains(row, beam[:, None])) for beam in beams]
        pairs = zip(scopes, chosen, strict=True)
        bases, made = zip(*(_sketch(known, s, *each, recipe) for s, each in pairs), strict=True)
        report = sketches.Report(limit, np.stack(alone, -1), users, powers, scopes, made)
        of_slot = [number for number, scope in enumerate(scopes) for _ in scope.slots]
        return {"mrt": opened.mrt, "bases": list(bases), "of_slot": of_slot}, report.packet()

    def adopt(self, known: StationProblem, state: State, choice: bytes) -> list[Transmission]:
        reader = wire.Reader(choice)

        def direction(number: int, slot: int) -> np.ndarray:
            if number == 0:
                return state["mrt"][slot]
            B = state["bases"][state["of_slot"][slot]]
            integers = reader.take(sketches.COEFFICIENT, 2 * B.shape[1])
            return B @ sketches.at_full_power(integers, B, known.limit)

        return transmissions(known, reader.take(wire.CHOSEN, reader.take_count()), direction)

    def hub(self, problem: HubProblem) -> "SketchHub":
        from cobeam_maths.hub.sketch_server import SketchHub

        return SketchHub(problem, self.settings, self.antennas)

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """Draws have bases of different sizes, so they are solved one by one."""
        return [self._solve(problems, draw) for draw in range(len(problems.Q))]

    def _solve(self, problems: Problems, draw: int) -> Outcome:
        network, antennas = problems.network, problems.Q.shape[-1]
        by_user = problems.weights[draw], problems.outage, problems.rest_share[draw]
        hub = self.hub(HubProblem(network, *by_user, problems.mean is not None))
        stations, values = [], 0
        for k, limit in enumerate(problems.antenna_limits.tolist()):
            links, given = network.links_from(k), slots.transmissions(problems.given, k, antennas)
            mean = None if problems.mean is None else problems.mean[draw, links]
            known = StationProblem(network, k, problems.Q[draw, links], mean, limit, given)
            state, report = self.respond(known, {}, b"")
            hub.receive(k, report.data)
            stations.append((known, state))
            values += report.values
        hub.advance(lost=())
        choice = hub.choice()
        sent = [self.adopt(*each, part.data) for each, part in zip(stations, choice, strict=True)]
        values += sum(part.values for part in choice)
        return Outcome(
            rates=hub.rates,
            utility=hub.utility,
            history=hub.history,
            rate_history=hub.rate_history,
            stop=Stop.CONVERGED if hub.converged else Stop.MAX_ROUNDS,
            values=values,
            values_history=[values] * len(hub.history),
            slots=slots.assemble_slots(sent, antennas),
        )


def _choose_basis(
    row: np.ndarray, station: Station, scope: Scope, recipe: Recipe, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """B, and each link's least gain over the trial beams."""
    Q, own = row[scope.links], scope.is_own
    users = np.flatnonzero(np.isin(station.own, scope.links))
    prices = np.tile(_guess_prices(Q, recipe, seed) * ~own[:, None], len(users))
    turns = np.repeat(users, recipe.guesses)
    trials = station._replace(row=station.row[scope.links], turns=turns).steer(prices)
    gains = np.vecdot(trials, trials @ Q.mT).real
    gains[own] = np.where(turns == users[:, None], gains[own], np.inf)
    B = np.eye(Q.shape[-1]) if scope.is_whole else _span(Q, trials, prices, recipe)
    return B, np.maximum(gains.min(1), 0.0)


def _sketch(
    known: StationProblem, scope: Scope, B: np.ndarray, least: np.ndarray, recipe: Recipe
) -> tuple[np.ndarray, Sketch]:
    """The basis as both ends will have it, and the links as seen through that."""
    shown, own = np.zeros((B.shape[1], 0), int), scope.is_own
    if scope.shows_basis:
        shown = sketches.round_directions(B.T, np.dtype("i1"))
        B = sketches.directions(shown).T
    within = recipe.slack * np.where(own, least / 4, 1 + least)
    rays = None if known.mean is None else known.mean[scope.links]
    return B, Sketch.of(known.row[scope.links], rays, own, B, within)._replace(basis=shown)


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
