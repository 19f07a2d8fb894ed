"""The process of a station, or of the control centre.

`serve` drives its machine over real sockets, whoever started it. A deployment's agent calls that
with what it finds in its folder. A launcher's child begins in `main`, and gets all that it needs
through a pipe: orders come down, news goes up, and the pipe closes when the launcher dies.
"""

import contextlib
import math
import os
import select
import socket
import sys
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import partial
from typing import NamedTuple, NoReturn, TypedDict, TypeVar

import msgpack

from bs_agent.station import Station
from bs_agent.user_methods import made_in_time, method_for, unpack
from cobeam_base.errors import CobeamError, RunError
from cobeam_base.options import spelling, spelt
from cobeam_base.records import Data, convert
from cobeam_maths.solvers.registry import SOLVERS
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Keyring, describe, join_address, split_address
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Exit, Machine, Notice, Save, Show
from protocol.runtime.loop import Loop, clock
from protocol.runtime.system import reserve_open_files
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow

M = TypeVar("M", bound=Machine)
_REMINDER_S = 15.0


class Addresses(NamedTuple):
    """Each is HOST:PORT. `Transport` can bind a free port, which port 0 then advertises."""

    coordinator: str
    bind: str = "127.0.0.1:0"
    advertise: str = "127.0.0.1:0"
    ipv6: bool = False


class CutOff(RunError):
    """An agent cannot reach its coordinator."""


def serve(
    job: Job,
    me: int,
    addresses: Addresses,
    keys: Keyring | None,
    machine_at: Callable[[str], M],
    *,
    save: Callable[[M, Save], None],
    check: Callable[[M, float], list[Effect]] = lambda *_: [],
    show: Show = lambda _: None,
    log: Callable[[Data], None] | None = None,
    tick_s: float = 0.05,
    reach_s: float = math.inf,
) -> tuple[M, Exit]:
    """Dial the coordinator, and drive a machine until it exits. Returns it, and how it did.

    machine_at: makes the machine, given the address at which its peers can dial it.
    check: is called on every tick, for what only the process's owner can see.
    reach_s: how long a node that is known to listen may stay out of reach.
    """
    peers = job.peers(me)
    reserve_open_files(len(peers))
    if me == CENTRE or not job.method.has_centre:
        SOLVERS[job.settings.solver].require()  # now, so that the import is not timed as a solve
    transport = Transport(me, addresses.bind if peers else None, keys, ipv6=addresses.ipv6)
    remind_at = clock() + _REMINDER_S

    def on_tick(now: float) -> list[Effect]:
        nonlocal remind_at
        if now > remind_at and not transport.reached:  # ZeroMQ retries a wrong address in silence
            remind_at = math.inf
            waiting = f"{describe(me)} is still dialling {addresses.coordinator}"
            show(Notice(f"{waiting}. {transport.why_unreached}"))
        if unreached := transport.unreached(reach_s):
            node, address = unreached
            raise (CutOff if node == COORDINATOR else RunError)(
                f"it cannot reach {describe(node)} at {address}. Open TCP ports from 7400 up "
                f"between the machines, or give an address that works with {spelt('advertise')}."
            )
        return check(machine, now)

    with contextlib.closing(transport):
        transport.connect(COORDINATOR, addresses.coordinator)
        host, port = split_address(addresses.advertise)
        machine = made_in_time(job, partial(machine_at, join_address(host, port or transport.port)))
        if isinstance(machine, Station) and not machine.run:  # a restart has lost its counts
            machine.measure = transport.connections.measure
        show(Notice(transport.description))
        on_save = partial(save, machine)
        ending = Loop(
            machine, transport, save=on_save, show=show, check=on_tick, log=log, tick_s=tick_s
        ).run()
    if not ending.error or ending.interrupted:
        return machine, ending
    advice = "" if transport.reached else f". {transport.why_unreached}"
    who = f"{describe(me)}, with its coordinator at {addresses.coordinator}"
    return machine, Exit(f"{who}: {ending.error}{advice}")


class Orders(TypedDict):
    """All that a launcher tells a child."""

    job: Data
    row: Data | None
    """The fields of its StationRow. The control centre has none."""
    method: bytes | None
    """A user's class, as `pack` gives it. Only here does a pickle reach an agent."""
    addresses: Addresses
    keys: tuple[bytes, Mapping[int, bytes]]
    """The fields of its Keyring."""
    reach_s: float
    logged: bool
    """Whether it is to tell the launcher of each message that it sends."""
    flags: bool
    """Whether the user typed a command, so that errors are to name flags."""


class Parcel(IntEnum):
    """What passes through the pipe."""

    ORDERS = 0
    CHECKPOINT = 1
    """The child's state after a block, from which its beam can be had if it dies."""
    ERROR = 2
    CUT_OFF = 3
    """An error that says that the coordinator is out of reach."""
    MESSAGE = 4
    """An entry for the message log."""


def parcel(kind: Parcel, content: object) -> bytes:
    """The content is packed twice, so that a relay can pass it on unread."""
    return msgpack.packb([kind, storage.dumps(content)])


def send(pipe: socket.socket, kind: Parcel, content: object) -> None:
    with contextlib.suppress(OSError):  # the launcher has gone, which the next tick will see
        pipe.sendall(parcel(kind, content))


def follow_orders(orders: Orders, pipe: socket.socket) -> None:
    """Take part in one run, for as long as the pipe stays open."""
    job = convert(orders["job"], Job)
    custom = unpack(orders["method"]) if orders["method"] else None
    row = StationRow(**orders["row"]) if orders["row"] else None

    def save(station: Station, effect: Save) -> None:
        if effect.checkpoint:  # nothing restarts it, but the result needs its beam if it dies
            send(pipe, Parcel.CHECKPOINT, station.checkpoints())

    def check(_station: Station, _now: float) -> list[Effect]:
        return [Exit("its launcher has gone")] if select.select([pipe], [], [], 0)[0] else []

    _, ending = serve(
        job,
        row.station if row else CENTRE,
        Addresses(*orders["addresses"]),
        Keyring(*orders["keys"]),
        lambda address: Station(job, method_for(job, custom), row, address),
        save=save,
        check=check,
        log=partial(send, pipe, Parcel.MESSAGE) if orders["logged"] else None,
        reach_s=orders["reach_s"],
        # Hundreds of children share a machine's cores, so each must wake less often.
        tick_s=min(max(0.05, job.stations / 400), job.retry_s),
    )
    if ending.error:
        raise RunError(ending.error)


def main() -> NoReturn:
    """Be a launcher's child, whose standard input is the pipe."""
    pipe, status = socket.socket(fileno=sys.stdin.fileno()), 1
    try:
        with pipe.makefile("rb", buffering=0) as stream:
            first = next(msgpack.Unpacker(stream, read_size=1 << 16, max_buffer_size=0), None)
        if first:
            orders = storage.loads(first[1])
            with spelling(flags=orders["flags"]):
                follow_orders(orders, pipe)
            status = 0
    except CobeamError as error:
        send(pipe, Parcel.CUT_OFF if isinstance(error, CutOff) else Parcel.ERROR, str(error))
    exit_now(status)


def exit_now(status: int) -> NoReturn:
    """End the process. A solve may still be running, and must not be waited for."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)
