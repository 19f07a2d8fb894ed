"""The messages, and their bytes. None names its sender: the connection does.

A run is a sequence of numbered *blocks*, each granted by the coordinator: the opening, a round,
the closing exchange. A block is a sequence of *steps*, the phases of the method's schedule.
`run` is the run's random tag, and `hop` is one more than the largest hop that the sender had to
wait for. A new field goes last and has a default, so that it needs no new version.

On the wire, a message is a msgpack array of its tag, then its fields in order. Last fields that
hold their defaults are left out, and fields beyond the known ones are ignored.
"""

import contextlib
import sys
from enum import IntEnum
from functools import cache
from typing import Annotated, get_args

import msgspec
import numpy as np
from msgspec import NODEFAULT, Meta, Struct, field, structs

from cobeam_base.caveats import Basis
from cobeam_base.stop import Stop
from protocol.backhaul.ledger import Ledger

WIRE_VERSION = 3
MAX_FRAME_BYTES = 64 * 2**20
FINISHED = ("finished", "converged", "max-rounds")
"""What a station can know of how a run ended, if nothing cut that run short."""
Whole = Annotated[int, Meta(ge=-(2**53), le=2**53)]
Real = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
"""A finite number."""
ConvergenceFields = tuple[list[Real], Stop, Whole, Whole, Real, bool, list[list[Real]], Real]
"""The fields of a `Convergence`, in order, so that their names need not travel."""


class _Positional(Struct, frozen=True, array_like=True):
    """On the wire, an array: a message's tag, then the fields in order."""


class BlockKind(IntEnum):
    """What a block is for."""

    SURVEY = 0
    OPEN = 1
    ROUND = 2
    EXTRACT = 3
    CLOSE = 4
    RAYS = 5


class Join(_Positional, frozen=True, tag=0):
    """Station to coordinator, until welcomed. `version` stays first in every version."""

    version: Annotated[int, Meta(ge=WIRE_VERSION, le=WIRE_VERSION)]
    run: Whole
    """The tag of the run that the station has saved, or 0."""
    job: bytes
    address: str
    guard: str | None
    """The guard of the method's schedule, or None if it has no rounds."""
    served: list[bool]
    """Which of the station's users have a direct link."""
    code: bytes = b""
    """Four bytes that name the release, then four that name the code of a user's method."""
    given_start: bool = False
    """Whether the station's row holds a beam to begin from."""
    basis: Basis = "model"
    """What the covariances of its row rest on."""


class Refusal(_Positional, frozen=True, tag=1):
    """Coordinator to a process that has no place in the run. The same in every version."""

    reason: str


class Welcome(_Positional, frozen=True, tag=2):
    """Coordinator to all, once all have joined. It is also the grant of block 0."""

    run: Whole
    addresses: list[str]
    """Those of the receiver's peers, in the order of `Job.peers`."""
    metered: bool = False
    """A monitor is on, so Reports are to carry `totals`."""


class Grant(_Positional, frozen=True, tag=3):
    """Coordinator to all: run this block."""

    run: Whole
    block: Whole
    hop: Whole
    kind: BlockKind
    base: Whole = -1
    """The block whose checkpoint to begin from. Naming an earlier one undoes a round."""
    round: Whole = 0
    """From 1. It is 0 in an opening, and stays at the last round afterwards."""
    values: bytes = b""
    """From a hub: its answer to this station."""
    keep: list[Whole] = field(default_factory=list)
    """Other blocks whose checkpoints may still become the answer."""
    slot: Whole = 0
    """Which of the equal slots is being solved."""
    start: Whole = 0
    """Which of several starts this is."""
    stage: Whole = 0
    """Which of the βs of `stopping.stages` to optimise."""
    caution: Whole = 0
    """How far steps are damped, after rounds were undone."""
    movers: list[Whole] | None = None
    """The only stations that change their beams, of the receiver and its peers. None means all."""
    absent: list[Whole] = field(default_factory=list)
    """Lost stations, whose beams are held and whom nobody waits for."""


class Data(_Positional, frozen=True, tag=4):
    """Station to station: the gains and values of one step, as `protocol.reals` writes them."""

    run: Whole
    block: Whole
    step: Whole
    hop: Whole
    gains: bytes = b""
    values: bytes = b""
    gains_packed: bool = False
    values_packed: bool = False


class Ask(_Positional, frozen=True, tag=5):
    """Station to station: I am stalled on this step, so send it again."""

    run: Whole
    block: Whole
    step: Whole


class Report(_Positional, frozen=True, tag=6):
    """Station to coordinator, after a block. With both flags everywhere, rates are promises."""

    run: Whole
    block: Whole
    hop: Whole
    rates: list[Real]
    """Its user's rate, then those of the absent stations' users if it knows them."""
    shared: bool = True
    """Every station that this beam disturbs knows its gain exactly."""
    vector: bool = True
    """The beam is a vector, and not a factor of higher rank."""
    promise: Real | None = None
    """With direct rays: a rate that holds even if the closing exchange never comes."""
    values: bytes = b""
    """To a hub: the station's report, in place of `rates`."""
    totals: list[Whole] = field(default_factory=list)
    """Only for a monitor: the values, messages and bytes that the station has sent so far."""


class Busy(_Positional, frozen=True, tag=7):
    """Station to coordinator, in answer to a repeated grant. It waits for nobody while working."""

    run: Whole
    block: Whole
    step: Whole
    waits_for: Whole | None


class Failure(_Positional, frozen=True, tag=8):
    """Station to coordinator: my method cannot go on."""

    run: Whole
    reason: str
    bad_input: bool


class Finish(_Positional, frozen=True, tag=9):
    """Coordinator to all: the run is over."""

    run: Whole
    block: Whole
    hop: Whole
    keep: list[Whole]
    """The block whose checkpoint is the answer, for each equal slot that has one."""
    values: bytes = b""
    """From a hub: its choice for this station."""
    cause: Stop | None = None
    """Why the run is cut short, as in a result's `stop`. The block under way is dropped."""
    resumable: bool = False
    """The coordinator is stopping, but may come back: give an account, and end nothing."""
    absent: list[Whole] = field(default_factory=list)
    """Lost stations. Nobody knows what they send, so those who hear them get no promise."""


class Sent(_Positional, frozen=True):
    """A `Transmission`, whose beam is its real and then its imaginary parts, in sqrt(W)."""

    share: Real
    user: Whole
    beam: bytes
    rate: Real
    in_turn: bool


class Done(_Positional, frozen=True, tag=10):
    """Station to coordinator, for the result alone. Times are seconds before it was sent."""

    run: Whole
    hop: Whole
    settled: Real
    """When the station first held its final beam."""
    sent: list[Sent]
    """One for each slot, or none if the run left the station no beam."""
    drift: Real
    turns: Whole
    uncertified: Whole
    widest: Whole
    """The most stations that the schedule has solving at once."""
    solves: bytes
    """When each solve began and ended."""
    trace: bytes
    ledger: Ledger
    solved: list[ConvergenceFields]
    """For each equal slot, if this node solved the whole network."""
    alone: list[Real]
    """The rate of each of its users under MRT with nobody else sending, which gives TDMA's."""


class Bye(_Positional, frozen=True, tag=11):
    """Coordinator to all: the result is in hand, so exit."""

    run: Whole
    stop: Stop = Stop.CONVERGED


class Status(_Positional, frozen=True, tag=12):
    """Continuous: station to coordinator, at each change and as a sign of life."""

    serial: Whole
    """Rises with each Status of a process, so that a late one is ignored."""
    row: bytes
    """The name of its newest row."""
    published: Whole
    """The epoch whose beams it is sending, or 0."""
    attempt: Whole
    """The last that it has begun."""
    ready: bool
    """It holds that attempt's answer, and has not published it."""
    solved_row: bytes
    """The name of the row with which it began that attempt."""
    gains: list[Real]
    """On each of its links, in W: the largest gain of what it has published or holds ready."""
    at: Real = 0.0
    """When this was sent, on the station's clock."""
    row_age_s: Real = 0.0
    rejected: Whole = 0
    """How many rows its process could not use."""
    sent: tuple[Whole, Whole, Whole] = (0, 0, 0)
    """The values, messages and IP bytes that its process has sent."""
    unlisted: list[Real] = field(default_factory=list)
    """The `rest` of each of its own users in its newest row, W. Empty if that is the job's."""


class Epoch(_Positional, frozen=True, tag=13):
    """Continuous: coordinator to those present, to begin an attempt at the next epoch."""

    attempt: Whole
    warm: bool
    """Whether to start from the published beams."""
    absent: list[Whole]
    disturbed: list[Whole]
    """The users whom the absent stations may reach."""
    rest: list[Real]
    """For each of those, a bound on that interference, W."""
    unserved: list[list[Whole]] = field(default_factory=list)
    """The users of each absent station."""
    unlisted: list[Real] = field(default_factory=list)
    """The `rest` of each user in `epochs.users_told`, W. Empty if that is the job's."""


class Within(_Positional, frozen=True, tag=14):
    """Continuous: a message of the run that an attempt is."""

    attempt: Whole
    frame: bytes


class Publish(_Positional, frozen=True, tag=15):
    """Continuous: coordinator to station. This attempt has become this epoch, so send its beams."""

    attempt: Whole
    epoch: Whole
    stop: Stop | None
    at: Real | None = None
    """That of the receiver's last Status, if the epoch's promises still stand."""


_OfARun = (
    Join | Refusal | Welcome | Grant | Data | Ask | Report | Busy | Failure | Finish | Done | Bye
)
Message = _OfARun | Status | Epoch | Within | Publish
KINDS: tuple[type[Message], ...] = get_args(Message)
"""In the order of their tags."""


_ENCODER = msgspec.msgpack.Encoder(enc_hook=np.generic.item)
_DECODER = msgspec.msgpack.Decoder(Message)
_MALFORMED = (msgspec.DecodeError, UnicodeError, RecursionError, MemoryError)


class ProtocolError(ValueError):
    """A frame is not a well-formed message."""


class VersionError(ProtocolError):
    """A Join from another version of the protocol."""


class _JoinOfAnyVersion(Struct, array_like=True, tag=0):
    version: int


def encode(message: Message) -> bytes:
    items = [message.__struct_config__.tag, *structs.astuple(message)]
    for default in _defaults_from_last(type(message)):
        if items[-1] != default:
            break
        items.pop()
    return _ENCODER.encode(items)


@cache
def _defaults_from_last(kind: type[Message]) -> list[object]:
    return [
        each.default if each.default_factory is NODEFAULT else each.default_factory()
        for each in reversed(structs.fields(kind))
        if not each.required
    ]


def decode(frame: bytes) -> Message:
    """The message in `frame`, with every field of the right type and finite."""
    if len(frame) > MAX_FRAME_BYTES:
        raise ProtocolError("the frame is too large")
    try:
        return _DECODER.decode(frame)
    except _MALFORMED as error:
        with contextlib.suppress(*_MALFORMED):
            version = msgspec.msgpack.decode(frame, type=_JoinOfAnyVersion).version
            if version != WIRE_VERSION:
                raise VersionError(
                    f"it speaks protocol version {version}, and the coordinator speaks "
                    f"{WIRE_VERSION}. Install the same cobeam on every host."
                ) from None
        raise ProtocolError(str(error)) from None
