"""What a beamforming method is: a schedule, and pure functions from a Turn to a Move.

The built-in methods and users' methods are written against these same five classes.
All arrays are scaled so that every noise power and every power limit is 1.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths import baselines
from cobeam_maths.network import Network
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import Transmission

CENTRE = -2
"""The number that stands for the control centre where a station's number would."""


class RunSettings(Protocol):
    """What the maths reads of a run's `protocol.settings.Settings`, which explains each."""

    @property
    def algorithm(self) -> str: ...
    @property
    def beta(self) -> float: ...
    @property
    def tolerance(self) -> float: ...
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


@dataclass(frozen=True, kw_only=True)
class Turn:
    """All that a station knows when it acts. The arrays are read-only."""

    station: int
    stations: int
    row: np.ndarray
    """(K, Nt, Nt): row[j] is the covariance of the channel from this station to user j."""
    beam: np.ndarray
    """(Nt,): the current beam. (Nt, r) only if the method itself returned such a factor."""
    column: np.ndarray
    """(K,): the gain of each station's beam at this station's user, as last heard."""
    table: np.ndarray | None
    """(K, K): table[k, j] is the gain from k to j. None unless a phase has gains="table"."""
    heard: Mapping[int, np.ndarray]
    """The latest values from each sender."""
    state: dict[str, Any]
    """What the method kept from this station's previous move. Empty at first."""
    to: tuple[int, ...]
    """The receivers that wait for values from this move."""
    round: int
    """0 in the opening, then from 1."""
    beta: float
    """The utility's β: 0 sum, 1 geometric, 2 harmonic. Max-min raises it in stages."""
    weights: np.ndarray
    outage: np.ndarray
    seed: int
    start: int
    """Which of several starts this is, from 0."""
    caution: int
    """Rises from 0 as rounds are undone; a guarded method takes smaller steps in answer."""
    network: Network
    """Who serves whom, and which links exist."""
    mean: np.ndarray | None = None
    """(K, Nt): the direct ray of each link of `row`, if rates are to be Rician."""
    rest_share: np.ndarray | float = 0.0
    """For each user, how much of the unit noise stands for links that are not listed."""
    given: Sequence[Transmission] = ()
    """What this station sends in the start that the user gave, if any."""

    @cached_property
    def users(self) -> np.ndarray:
        """The user that each entry of `row` reaches, in order."""
        return self.network.link_user[self.network.links_from(self.station)]

    @cached_property
    def interferers(self) -> np.ndarray:
        """The station behind each entry of `column`, in order. This station is among them."""
        return self.network.link_station[self.network.links_to(self.station)]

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


Act = Callable[[Turn], Move]


@dataclass(frozen=True, slots=True)
class Phase:
    """The `movers` call `act` and send; whoever they send to waits for them."""

    act: Act | None = None
    movers: Collection[int] | Literal["all"] = "all"
    to: Collection[int] | Literal["all"] = ()
    """Who gets the values in `Move.send`."""
    gains: Literal["column", "table"] | None = None
    """Share the beam's gains: with each station its own (K − 1 values), or all K with everyone."""
    logs: bool = False
    """The values are logarithms of one quantity per link, so `bits` may quantise them."""


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The phases of a method. With no `round`, the method ends after its `opening`."""

    round: Sequence[Phase] = ()
    opening: Sequence[Phase] = ()
    extract: Act | None = None
    """Turns a factor (Nt, r) into a vector at the end. Needed only if a move returns one."""
    guard: Literal["none", "damp", "thin"] = "none"
    """Undo a round that lowers the utility, then raise `caution` or let fewer stations move."""
    ahead: int = 0
    """How many of a round's first phases run before the verdict on the last round arrives."""
    local: bool = False
    """The method also works when it hears only some stations, so `neighbours` is allowed."""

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
        raise NotImplementedError("define schedule(self, stations), returning a cobeam.Schedule")
