"""The messages. None names its sender: the connection does, and under CURVE the key.

A run is a sequence of numbered *blocks*, each granted by the coordinator: the opening, a round,
the closing exchange. A block is a sequence of *steps*, the phases of the method's schedule.
`run` is the run's random tag, and `hop` is one more than the largest hop that the sender had to
wait for. A new field goes last and has a default, so that it needs no new version.

No message is changed once made. Those of every round are not frozen, as that triples their cost.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from cobeam_maths.outcome import Convergence
from protocol.backhaul.ledger import Ledger

WIRE_VERSION = 2
FINISHED = ("finished", "converged", "max-rounds")
"""What a station can know of how a run ended, if nothing cut that run short."""


class BlockKind(IntEnum):
    """What a block is for."""

    SURVEY = 0
    OPEN = 1
    ROUND = 2
    EXTRACT = 3
    CLOSE = 4
    RAYS = 5


@dataclass(frozen=True, slots=True)
class Join:
    """Station to coordinator, until welcomed. `version` stays first in every version."""

    version: int
    run: int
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


@dataclass(frozen=True, slots=True)
class Refusal:
    """Coordinator to a process that has no place in the run. The same in every version."""

    reason: str


@dataclass(frozen=True, slots=True)
class Welcome:
    """Coordinator to all, once all have joined. It is also the grant of block 0."""

    run: int
    addresses: list[str]
    """Those of the receiver's peers, in the order of `Job.peers`."""
    metered: bool = False
    """A monitor is on, so Reports are to carry `totals`."""


@dataclass(slots=True)
class Grant:
    """Coordinator to all: run this block."""

    run: int
    block: int
    hop: int
    kind: int
    """A BlockKind."""
    base: int = -1
    """The block whose checkpoint to begin from. Naming an earlier one undoes a round."""
    round: int = 0
    """From 1. It is 0 in an opening, and stays at the last round afterwards."""
    values: bytes = b""
    """From a hub: its answer to this station."""
    keep: list[int] = field(default_factory=list)
    """Other blocks whose checkpoints may still become the answer."""
    slot: int = 0
    """Which of the equal slots is being solved."""
    start: int = 0
    """Which of several starts this is."""
    stage: int = 0
    """Which of the βs of `stopping.stages` to optimise."""
    caution: int = 0
    """How far steps are damped, after rounds were undone."""
    movers: list[int] | None = None
    """The only stations that change their beams, of the receiver and its peers. None means all."""
    absent: list[int] = field(default_factory=list)
    """Lost stations, whose beams are held and whom nobody waits for."""


@dataclass(slots=True)
class Data:
    """Station to station: the gains and values of one step, as `protocol.reals` writes them."""

    run: int
    block: int
    step: int
    hop: int
    gains: bytes = b""
    values: bytes = b""
    gains_packed: bool = False
    values_packed: bool = False


@dataclass(frozen=True, slots=True)
class Ask:
    """Station to station: I am stalled on this step, so send it again."""

    run: int
    block: int
    step: int


@dataclass(slots=True)
class Report:
    """Station to coordinator, after a block. With both flags everywhere, rates are promises."""

    run: int
    block: int
    hop: int
    rates: list[float]
    """Its user's rate, then those of the absent stations' users if it knows them."""
    shared: bool = True
    """Every station that this beam disturbs knows its gain exactly."""
    vector: bool = True
    """The beam is a vector, and not a factor of higher rank."""
    promise: float | None = None
    """With direct rays: a rate that holds even if the closing exchange never comes."""
    values: bytes = b""
    """To a hub: the station's report, in place of `rates`."""
    totals: list[int] = field(default_factory=list)
    """Only for a monitor: the values, messages and bytes that the station has sent so far."""


@dataclass(frozen=True, slots=True)
class Busy:
    """Station to coordinator, in answer to a repeated grant. It waits for nobody while working."""

    run: int
    block: int
    step: int
    waits_for: int | None


@dataclass(frozen=True, slots=True)
class Failure:
    """Station to coordinator: my method cannot go on."""

    run: int
    reason: str
    bad_input: bool


@dataclass(frozen=True, slots=True)
class Finish:
    """Coordinator to all: the run is over."""

    run: int
    block: int
    hop: int
    keep: list[int]
    """The block whose checkpoint is the answer, for each equal slot that has one."""
    values: bytes = b""
    """From a hub: its choice for this station."""
    cause: str | None = None
    """Why the run is cut short, as in a result's `stop`. The block under way is dropped."""
    resumable: bool = False
    """The coordinator is stopping, but may come back: give an account, and end nothing."""


@dataclass(frozen=True, slots=True)
class Sent:
    """A `Transmission`, whose beam is its real and then its imaginary parts, in sqrt(W)."""

    share: float
    user: int
    beam: bytes
    rate: float
    in_turn: bool


@dataclass(frozen=True, slots=True)
class Done:
    """Station to coordinator, for the result alone. Times are seconds before it was sent."""

    run: int
    hop: int
    settled: float
    """When the station first held its final beam."""
    sent: list[Sent]
    """One for each slot, or none if the run left the station no beam."""
    drift: float
    turns: int
    uncertified: int
    widest: int
    """The most stations that the schedule has solving at once."""
    solves: bytes
    """When each solve began and ended."""
    trace: bytes
    ledger: Ledger
    solved: list[Convergence]
    alone: list[float]
    """The rate of each of its users under MRT with nobody else sending, which gives TDMA's."""


@dataclass(frozen=True, slots=True)
class Bye:
    """Coordinator to all: the result is in hand, so exit."""

    run: int
    stop: str = "converged"


@dataclass(frozen=True, slots=True)
class Status:
    """Continuous: station to coordinator, at each change and as a sign of life."""

    serial: int
    """Rises with each Status of a process, so that a late one is ignored."""
    row: bytes
    """The name of its newest row."""
    published: int
    """The epoch whose beams it is sending, or 0."""
    attempt: int
    """The last that it has begun."""
    ready: bool
    """It holds that attempt's answer, and has not published it."""
    solved_row: bytes
    """The name of the row with which it began that attempt."""
    gains: list[float]
    """On each of its links, in W: the largest gain of what it has published or holds ready."""


@dataclass(frozen=True, slots=True)
class Epoch:
    """Continuous: coordinator to those present, to begin an attempt at the next epoch."""

    attempt: int
    warm: bool
    """Whether to start from the published beams."""
    absent: list[int]
    disturbed: list[int]
    """The users whom the absent stations may reach."""
    rest: list[float]
    """For each of those, a bound on that interference, W."""


@dataclass(frozen=True, slots=True)
class Within:
    """Continuous: a message of the run that an attempt is."""

    attempt: int
    frame: bytes


@dataclass(frozen=True, slots=True)
class Publish:
    """Continuous: coordinator to station. This attempt has become this epoch, so send its beams."""

    attempt: int
    epoch: int
    stop: str


_OfARun = (
    Join | Refusal | Welcome | Grant | Data | Ask | Report | Busy | Failure | Finish | Done | Bye
)
Message = _OfARun | Status | Epoch | Within | Publish
KINDS: tuple[type, ...] = Message.__args__
"""A message's kind on the wire is its place here."""


def first_grant(run: int, survey: bool) -> Grant:
    """The grant that a Welcome stands for."""
    return Grant(run, block=0, hop=1, kind=int(BlockKind.SURVEY if survey else BlockKind.OPEN))
