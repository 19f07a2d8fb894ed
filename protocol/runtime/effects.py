"""What a driver and a state machine say to each other. Machines do no I/O and read no clock."""

from collections.abc import Callable
from typing import Protocol

from msgspec import Struct

from cobeam_base.records import Data
from protocol.nodes import Origin, describe


class Send(Struct, frozen=True):
    to: int
    frame: bytes
    due: float
    """When the emulated link delivers it."""
    process: int = 0
    """For the coordinator: which process of the node it answers."""
    shipping: bool = False
    """It serves only the report, so the simulated clock charges nothing for it."""
    note: Data | None = None
    """Under `trace`: its line of the message log."""


class Solve(Struct, frozen=True):
    """Call `work` without blocking the machine, and give its answer to `solved`."""

    tag: tuple[int, ...]
    """By which the machine knows the answer when it comes."""
    work: Callable[[], object]


class Save(Struct, frozen=True):
    """Store `machine.saved()` before any later Send leaves."""

    checkpoint: bool = False
    """A block has ended, so this save matters even where no restart is expected."""


class Connect(Struct, frozen=True):
    addresses: dict[int, str]


class Progress(Struct, frozen=True):
    start: int
    round: int
    utility: float
    slot: int | None = None
    """Of several equal slots, the one being solved. The utility is then that of its users alone."""


class Notice(Struct, frozen=True):
    """What the operator should see at once."""

    text: str
    is_routine: bool = False
    """It tells of a first join, which goes without saying under a launcher."""

    @classmethod
    def joined(cls, node: int, again: bool) -> "Notice":
        return cls(f"{describe(node)} has {'rejoined' if again else 'joined'}", not again)


class Exit(Struct, frozen=True):
    error: str | None = None
    interrupted: bool = False
    """A signal ended a station before its run did."""


Show = Callable[[Progress | Notice], None]
Effect = Send | Solve | Save | Connect | Progress | Notice | Exit


class Machine(Protocol):
    def start(self, now: float) -> list[Effect]: ...

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        """Take a frame. Its origin is None when the transport could not vouch for it."""

    def tick(self, now: float) -> list[Effect]: ...

    def solved(
        self, now: float, tag: tuple[int, ...], answer: object, took: float
    ) -> list[Effect]: ...

    def interrupt(self, now: float) -> list[Effect]: ...


def saving(effects: list[Effect]) -> list[Effect]:
    """Put one Save before any Send, so that nobody hears what a restart would forget."""
    if not effects or Send not in map(type, effects):
        return effects
    checkpoint = any(one.checkpoint for one in effects if type(one) is Save)
    return [Save(checkpoint), *(one for one in effects if type(one) is not Save)]
