"""What the runtime knows of a method with a hub. It carries opaque bytes, and holds no maths.

A round is one report up and one answer down for each station. The last answer is the choice.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.interface import Method, Turn
from cobeam_maths.network import Network
from cobeam_maths.slots import Transmission


class Packet(NamedTuple):
    """The body of one message, and how many real values it counts as."""

    data: bytes
    values: int
    numbers: Callable[[], Iterable[ArrayLike]] | None = None
    """For a trace: gives those values as the receiver will decode them, in one or more arrays."""


class PlannedSlot(NamedTuple):
    """A `Slot` without its beams, which the hub never sees."""

    share: float
    users: np.ndarray
    """(K,), and −1 for a station that has no user."""
    rates: np.ndarray
    in_turn: bool


class Hub(Protocol):
    """The hub's side of one run. It is deterministic, and its cost is linear in the links."""

    def check(self, station: int, report: bytes) -> None:
        """Raise ValueError unless this can be the station's report in the current round."""

    def advance(self, reports: Sequence[bytes | None]) -> list[Packet] | None:
        """Take a round's reports, by station. Return the answers, or None when the run is over.

        None stands for a lost station. It is silent from then on, and its users get no promise.
        """

    def choice(self) -> list[Packet]:
        """What each station is to send. The rates in it are promises, after any round."""

    def plan(self) -> list[PlannedSlot]:
        """The slots of the choice, in the order of every station's transmissions."""

    @property
    def rates(self) -> np.ndarray:
        """(J,): what the choice promises each user, averaged over the time."""

    @property
    def utility(self) -> float:
        """The mean of `rates`, over the users that can still be served."""

    @property
    def history(self) -> list[float]:
        """`utility` after each round."""

    @property
    def converged(self) -> bool:
        """Whether the tolerance ended the rounds, and not their limit."""

    def saved(self) -> dict[str, Any]:
        """The state between two rounds, as plain data and arrays."""

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from `saved`. Call it on a new hub of the same job."""


class HubMethod(Method):
    """A method whose stations talk only to a hub. Its turns see the whole network, not a slot."""

    def respond(self, turn: Turn, answer: bytes) -> tuple[dict[str, Any], Packet]:
        """A station's round: its new state and its report. The first answer is empty."""
        raise NotImplementedError

    def adopt(self, turn: Turn, choice: bytes) -> list[Transmission]:
        """What the station sends, from the choice and the state of that round or a later one."""
        raise NotImplementedError

    def hub(
        self,
        network: Network,
        weights: np.ndarray,
        outage: np.ndarray,
        direct_rays: bool,
        rest_share: np.ndarray | float,
    ) -> Hub:
        """The hub of a new run. With `direct_rays`, a closing round rates the slots exactly."""
        raise NotImplementedError
