"""What a station's state machine asks of whatever works through its grants.

A worker is deterministic: given the same grants and data it sends the same bytes. So a restarted
station simply goes on from its last save, and whatever it repeats changes nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

from msgspec import Struct
from numpy.typing import ArrayLike

from cobeam_maths.slots import Convergence, Transmission
from protocol.messages import Data, Finish, Grant, ProtocolError, Report

Outgoing = dict[int, tuple[Data, int]]
"""Each receiver's message, with its count of values."""


class Need(Enum):
    """What the worker has to do next."""

    ACT = auto()
    HEAR = auto()
    REPORT = auto()
    GRANT = auto()


class WorkerState(Struct, kw_only=True, tag=True):
    """What a worker saves. Each kind adds fields of its own."""

    grant: Grant | None = None
    report: Report | None = None
    """Of that grant's block, once it is made."""
    hop: int = 0
    turns: int = 0
    uncertified: int = 0


class Worker(ABC):
    state: WorkerState
    guard: str | None
    """That of the method's schedule, and None if it has no rounds."""
    widest: int
    """The most stations that solve for a beam at the same time."""

    def __init__(self) -> None:
        self.need = Need.GRANT
        self.place = (0, -1)
        """The current block and step. Between two blocks, it is step −1 of the next."""
        self.awaited: tuple[int, ...] = ()
        """Whose data the current step still lacks, in the order in which it is taken."""

    @property
    def grant(self) -> Grant:
        """That of the block under way."""
        assert self.state.grant is not None
        return self.state.grant

    @abstractmethod
    def can_begin(self, grant: Grant) -> bool:
        """Whether a grant makes sense here, whoever sent it."""

    @abstractmethod
    def begin(self, grant: Grant) -> None:
        """Start a block, from the state that it names."""

    @abstractmethod
    def work(self) -> Callable[[], object]:
        """The current act, as a function that touches nothing here. It may give a Fault."""

    @abstractmethod
    def acted(self, answer: Any) -> tuple[Outgoing, int]:
        """Take the act's answer. Say what to send, and which block's traffic that is."""

    def hear(self, data: Data) -> None:
        """Apply the message of the first awaited sender, or raise ProtocolError."""
        raise ProtocolError("no data is awaited")

    @abstractmethod
    def conclude(self) -> tuple[Report, int]:
        """The block's report, and its count of values."""

    @abstractmethod
    def numbers(self, to: int, message: Data | Report) -> Iterable[ArrayLike]:
        """For a trace: the values of a message just made, as its receiver will decode them."""

    @property
    def is_settled(self) -> bool:
        """Whether no verdict on the block just reported can change what the station sends."""
        return False

    @abstractmethod
    def transmissions(self, finish: Finish) -> list[Transmission]:
        """What the station sends in each slot, scaled. Empty if the run left it nothing."""

    def drift(self, finish: Finish) -> float:
        """The largest change of any ln(1 + gain) at its users in the answer's last round."""
        return 0.0

    def solved(self, finish: Finish) -> list[Convergence]:
        """How the whole-network solves went, if this node made any."""
        return []
