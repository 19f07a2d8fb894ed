"""A station, or the control centre, as a process on real sockets."""

import contextlib
import math
import socket
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from beamforming.methods.registry import entry_of
from beamforming.solvers.registry import SOLVERS
from bs_agent.catalogue import MethodClass, method_for
from bs_agent.station import Station
from cobeam_base.errors import RunError
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime import storage
from protocol.runtime.addresses import join_address, split_address
from protocol.runtime.effects import Effect, Notice, Progress, Save
from protocol.runtime.keys import Keyring
from protocol.runtime.limits import reserve_open_files
from protocol.runtime.loop import Loop, clock
from protocol.runtime.state import StateFile
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow

_REMINDER_S = 15.0


@dataclass(frozen=True)
class Addresses:
    """Each is HOST:PORT. Port 0 binds a free port, and advertises the one that was bound."""

    coordinator: str
    bind: str = "127.0.0.1:0"
    advertise: str = "127.0.0.1:0"
    ipv6: bool = False


def serve(
    job: Job,
    row: StationRow | None,
    addresses: Addresses,
    folder: Path,
    *,
    keys: Keyring | None = None,
    custom: MethodClass | None = None,
    resumable: bool = True,
    fresh: bool = False,
    once: bool = False,
    keep: Callable[[np.ndarray | None], None] = lambda _: None,
    show: Callable[[Progress | Notice], None] = lambda _: None,
    check: Callable[[float], list[Effect]] | None = None,
) -> np.ndarray | None:
    """Take part in one run, keeping state in `folder`. With no row, be the control centre.

    Returns the beam to transmit, if the run reached a consistent state; `keep` gets it before the
    state is cleared. Raises RunError if this node could not see the run to its end, and
    KeyboardInterrupt after a signal. Its state then stays, so that it can be restarted.
    Unless `resumable`, it saves only its beams, and only at the end of each block.
    `fresh` forgets what was saved.
    With `once`, no other run will follow the saved one, so there is none to wait for.
    """
    me = CENTRE if row is None else row.station
    reserve_open_files(job.stations)
    method = method_for(job, custom)
    if me == CENTRE or not entry_of(job.settings.algorithm).has_centre:
        SOLVERS[job.settings.solver].require()  # now, so that the import is not timed as a solve
    store = StateFile(folder, job, storage.dumps(vars(row)) if row and resumable else b"")
    saved = store.load() if resumable and not fresh else None
    if once and saved and saved["run"]:
        job = replace(job, settings=replace(job.settings, join_deadline=2 * job.silence_s))
    host, port = split_address(addresses.bind)
    if saved and not port:  # peers keep the address that they were given
        port = saved["port"]
    transport = Transport(me, join_address(host, port), keys, ipv6=addresses.ipv6)
    with contextlib.closing(transport):
        public_host, public_port = split_address(addresses.advertise)
        address = join_address(public_host, public_port or transport.port)
        station = Station(job, method, row, address, secured=transport.secured, saved=saved)

        def save(effect: Save) -> None:
            if resumable:
                store.save(station.saved() | {"port": transport.port})
            elif effect.checkpoint:
                store.save(station.remains())

        show(Notice(transport.description))
        transport.connect(COORDINATOR, addresses.coordinator)
        check = check or _reminder(me, transport, addresses.coordinator)
        ending = Loop(station, transport, save=save, show=show, check=check).run()
    if ending.error == "interrupted" and resumable:
        raise KeyboardInterrupt
    if ending.error and not (once and station.beam is not None):
        advice = "" if transport.reached else f". {_why_unreached(addresses.coordinator)}"
        raise RunError(
            f"{describe(me)}, with its coordinator at {addresses.coordinator}: "
            f"{ending.error}{advice}"
        )
    keep(station.beam)
    if resumable:
        store.clear()
    return station.beam


def _reminder(me: int, transport: Transport, address: str) -> Callable[[float], list[Effect]]:
    """ZeroMQ retries a wrong address in silence, so say once what the wait is for."""
    due = clock() + _REMINDER_S

    def check(now: float) -> list[Effect]:
        nonlocal due
        if transport.reached or now < due:
            return []
        due = math.inf
        return [Notice(f"{describe(me)} is still dialling {address}. {_why_unreached(address)}")]

    return check


def _why_unreached(address: str) -> str:
    host, port = split_address(address)
    try:
        socket.getaddrinfo(host, port)
    except (OSError, UnicodeError):
        return f"The name {host} does not resolve here. Check its spelling."
    return "Nothing has answered there. Check that the coordinator runs, and any firewall."
