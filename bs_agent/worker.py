"""What the two workers share. A worker takes a station through the steps of its grants."""

from enum import Enum, auto

from msgspec import Struct

from cobeam_maths.slots import Convergence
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


class WorkerBase:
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

    def hear(self, data: Data) -> None:
        """Apply the message of the first awaited sender, or raise ProtocolError."""
        raise ProtocolError("no data is awaited")

    @property
    def is_settled(self) -> bool:
        """Whether no verdict on the block just reported can change what the station sends."""
        return False

    def drift(self, finish: Finish) -> float:
        """The largest change of any ln(1 + gain) at its users in the answer's last round."""
        return 0.0

    def solved(self, finish: Finish) -> list[Convergence]:
        """How the whole-network solves went, if this node made any."""
        return []
