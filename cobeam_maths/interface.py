"""What a beamforming method is: a schedule of phases, and pure functions from a Turn to a Move.

The built-in methods and users' methods are written against the same five classes: Turn, Move,
Phase, Schedule and Method. All arrays are scaled so that every noise power and power limit is 1.

A built-in method may be a HubMethod instead, whose stations talk only to a Hub. There a round is
one report up and one answer down for each station, and the last answer is the hub's choice of
slots. The runtime carries these as opaque bytes.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.formats import described
from cobeam_maths import baselines
from cobeam_maths.network import Network
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import Slot, Transmission
from cobeam_maths.utility import stage_weights

CENTRE = -2
"""The number that stands for the control centre where a station's number would."""


@described
@dataclass(frozen=True, kw_only=True)
class Turn:
    """All that a station knows when it acts. The arrays are read-only."""

    station: int
    """This station's number, from 0. In the arrays, user k is the one that station k serves."""
    stations: int
    """K, how many there are."""
    row: np.ndarray
    """(K, Nt, Nt): row[j] is the covariance of the channel from this station to user j."""
    beam: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    """(Nt,): the current beam. (Nt, r) only if the method itself returned such a factor."""
    column: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(K,): the gain of each station's beam at this station's user, as last heard."""
    table: np.ndarray | None = None
    """(K, K): table[k, j] is the gain from k to j. None unless a phase has gains="table"."""
    heard: Mapping[int, np.ndarray] = field(default_factory=dict)
    """The latest values from each sender."""
    state: dict[str, Any]
    """What the method kept from this station's previous move. Empty at first."""
    to: tuple[int, ...] = ()
    """The receivers that wait for values from this move."""
    round: int = 0
    """0 in the opening, then from 1."""
    beta: float = 0.0
    """The utility's β: 0 sum, 1 geometric, 2 harmonic. Max-min raises it in stages."""
    weights: np.ndarray
    """The users' weights. Under max-min, `stage_weights` are those that go with `beta`."""
    max_min: bool = False
    """Whether the utility is the least weighted rate."""
    outage: np.ndarray
    """(K,): each user's outage target."""
    seed: int
    """The run's seed. Draw from `rng`, which is made from it."""
    start: int = 0
    """Which of several starts this is, from 0."""
    caution: int = 0
    """Rises from 0 as rounds are undone; a guarded method takes smaller steps in answer."""
    network: Network
    """Who serves whom, and which links exist."""
    mean: np.ndarray | None = None
    """(K, Nt): the direct ray of each link of `row`, if rates are to be Rician."""
    rest_share: np.ndarray | float = 0.0
    """For each user, how much of the unit noise stands for links that are not listed."""
    given: Sequence[Transmission] = ()
    """What this station sends in the start that the user gave, if any."""
    antenna_limits: np.ndarray | float = 1.0
    """The `antenna_limit` of every station."""

    @property
    def antenna_limit(self) -> float:
        """The most that |beam[n]|² may be in the end: 1 / Nt under `per_antenna`, or else 1."""
        limits = np.asarray(self.antenna_limits)
        return float(limits[self.station] if limits.ndim else limits)

    @cached_property
    def users(self) -> np.ndarray:
        """The user that each entry of `row` reaches, in order."""
        return self.network.link_user[self.network.links_from(self.station)]

    @cached_property
    def interferers(self) -> np.ndarray:
        """The station behind each entry of `column`, in order. This station is among them."""
        return self.network.link_station[self.network.links_to(self.station)]

    @property
    def stage_weights(self) -> np.ndarray:
        """The α of Σ α R^(1−β) / (1 − β) at this `beta`: `weights`, except under max-min."""
        return stage_weights(self.weights, self.beta) if self.max_min else self.weights

    @property
    def own_in_row(self) -> int:
        """Where the direct link stands in `row`."""
        return int(self.users.searchsorted(self.station))

    @property
    def own_in_column(self) -> int:
        """Where the own gain stands in `column`."""
        return int(self.interferers.searchsorted(self.station))

    @property
    def rate(self) -> float:
        """This station's user's outage rate, bit/s/Hz, given `column`."""
        return float(rayleigh.user_rate(self.column, self.own_in_column, self.outage[self.station]))

    @property
    def rng(self) -> "np.random.Generator":  # quoted, or every agent would import np.random
        """A new generator, seeded by the run's seed, the start, the round and the station."""
        return np.random.default_rng([self.seed, self.start, self.round, self.station - CENTRE])


@described
@dataclass(frozen=True, kw_only=True)
class Move:
    """What a station does in a phase. Whatever is left out stays as it was."""

    beam: ArrayLike | None = None
    """(Nt,), of norm at most 1."""
    send: Mapping[int, ArrayLike] = field(default_factory=dict)
    """Real values by receiver."""
    state: dict[str, Any] | None = None
    """Numbers, text, NumPy arrays, and lists and dicts of them."""
    certified: bool | np.ndarray | None = None
    """Whether an inner solver proved its answer optimal. The result counts those that did not."""
    steps: int = 1
    """How many stations' steps this move stands for. `solve_cost_ms` is charged for each."""


Act = Callable[[Turn], Move]


@described
@dataclass(frozen=True, slots=True)
class Phase:
    """The `movers` call `act` and send; whoever they send to waits for them."""

    act: Act | None = None
    """A function from a Turn to a Move. Without one, the phase only shares `gains`."""
    movers: Collection[int] | Literal["all"] = "all"
    """The stations that act."""
    to: Collection[int] | Literal["all"] = ()
    """Who gets the values in `Move.send`."""
    gains: Literal["column", "table"] | None = None
    """Share the beam's gains: with each station its own (K − 1 values), or all K with everyone."""
    logs: bool = False
    """The values are logarithms of one quantity per link, so `bits` may quantise them."""


@described
@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The phases of a method. With no `round`, the method ends after its `opening`.

    A guard is "damp", or "thin", which first tries letting fewer stations move. If it undoes every
    move of a station, that station keeps its start, so a method that keeps to a codebook should
    define a `start` from it. The values of phases that run `ahead` are wasted if the run then
    stops. Under `neighbours`, gains go only to the users that chose a station, and values only back
    along those links. A round with no `gains` gets an exchange added and counted, because the
    stopping test needs the rates.
    """

    round: Sequence[Phase] = ()
    """The phases that repeat, until the run converges or reaches its limit of rounds."""
    opening: Sequence[Phase] = ()
    """The phases that are played once, before the first round."""
    extract: Act | None = None
    """Turns a factor (Nt, r) into a vector at the end. Needed only if a move returns one."""
    guard: Literal["none", "damp", "thin"] = "none"
    """Undo a round that lowers the utility, then raise `caution` or let fewer stations move."""
    ahead: int = 0
    """How many of a round's first phases run before the verdict on the last round arrives."""
    local: bool = False
    """The method also works when it hears only some stations, so `neighbours` is allowed."""
    layers: int | None = None
    """An unfolded method plays just this many rounds, and picks its layer by `turn.round`."""
    aim: str | None = None
    """What the method is after if not the utility, such as "least power". It may lower that."""

    @property
    def gains(self) -> Literal["column", "table"]:
        """How a beam's gains are shared outside these phases: at the start, and at extraction."""
        whole = any(phase.gains == "table" for phase in (*self.opening, *self.round))
        return "table" if whole else "column"


class Method:
    """A beamforming method. Each station gets an instance of its own; keep no state in it."""

    def start(self, turn: Turn) -> ArrayLike:
        """The beam to begin from, unless the user gives one: MRT, for the first start."""
        place = turn.station, turn.stations
        return baselines.start_beam(turn.row, turn.own_in_row, turn.start, turn.seed, *place)

    def schedule(self, stations: int) -> Schedule:
        """The method's phases, for a network of this many stations."""
        raise NotImplementedError("define schedule(self, stations), returning a cobeam.Schedule")


class RunSettings(Protocol):
    """What the maths reads of a run's `protocol.settings.Settings`, which explains each."""

    @property
    def algorithm(self) -> str: ...
    @property
    def beta(self) -> float: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def stop_on(self) -> str: ...
    @property
    def max_rounds(self) -> int: ...
    @property
    def solver(self) -> str: ...
    @property
    def as_published(self) -> bool: ...
    @property
    def bits(self) -> int | None: ...
    @property
    def neighbours(self) -> int | None: ...
    @property
    def starts(self) -> int: ...
    @property
    def warm_start(self) -> bool: ...
    @property
    def seed(self) -> int: ...
    @property
    def slots(self) -> str | int: ...
    @property
    def fading(self) -> str: ...
    @property
    def bandwidth_mhz(self) -> float | None: ...
    @property
    def radio(self) -> str: ...


class Packet(NamedTuple):
    """The body of one message, and how many real values it counts as."""

    data: bytes
    values: int
    numbers: Callable[[], Iterable[ArrayLike]] | None = None
    """For a trace: gives those values as the receiver will decode them, in one or more arrays."""


State = dict[str, Any]
"""What a station keeps between the rounds of a HubMethod: plain data and arrays. Empty at first."""


class StationProblem(NamedTuple):
    """All that a station knows under a hub, as in a `Turn`, but of the whole network."""

    network: Network
    station: int
    row: np.ndarray
    mean: np.ndarray | None
    limit: float
    """The share of its power that one antenna may send."""
    given: Sequence[Transmission]


class HubProblem(NamedTuple):
    """All that a hub knows before the first reports. The arrays are by user, as in a `Turn`."""

    network: Network
    weights: np.ndarray
    outage: np.ndarray
    rest_share: np.ndarray | float
    direct_rays: bool
    """A closing round then rates the slots exactly."""


class Hub(Protocol):
    """The hub's side of one run. It is deterministic, and its cost is linear in the links."""

    history: list[float]
    """`utility` after each round."""
    converged: bool
    """Whether the tolerance ended the rounds, and not their limit."""
    steps: int
    """How many stations' steps its last `advance` stands for, as in `Move.steps`."""

    def receive(self, station: int, report: bytes) -> None:
        """Keep a station's report for this round. Raise ValueError if it cannot be one."""

    def advance(self, lost: Collection[int]) -> list[Packet] | None:
        """Play the round once all have reported. Return the answers, or None if the run is over.

        The stations that are `lost`, by now, are silent, and their users get no promise.
        """

    def choice(self) -> list[Packet]:
        """What each station is to send. The rates in it are promises, after any round."""

    def plan(self) -> list[Slot]:
        """The slots of the choice, in the order of every station's transmissions.

        Their beams are (K, 0), as the hub never sees them.
        """

    @property
    def rates(self) -> np.ndarray:
        """(J,): what the choice promises each user, averaged over the time."""

    @property
    def utility(self) -> float:
        """The mean of `rates`, over the users that can still be served."""

    def saved(self) -> dict[str, Any]:
        """The state between two rounds, as plain data and arrays."""

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from `saved`. Call it on a new hub of the same job."""


class HubMethod(Method):
    """A method whose stations talk only to a hub."""

    def prepare(self, row: np.ndarray) -> np.ndarray:
        """The row in the form that a `StationProblem` is to hold. A station keeps no other."""
        return row

    def respond(self, known: StationProblem, state: State, answer: bytes) -> tuple[State, Packet]:
        """A station's round: its new state and its report. The first answer is empty."""
        raise NotImplementedError

    def adopt(self, known: StationProblem, state: State, choice: bytes) -> list[Transmission]:
        """What the station sends, from the choice and the state of that round or a later one."""
        raise NotImplementedError

    def hub(self, problem: HubProblem) -> Hub:
        """The hub of a new run."""
        raise NotImplementedError
