"""The sockets of a station, or of the control centre, that runs as a process."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cobeam_base.errors import RunError
from cobeam_maths.solvers.registry import SOLVERS
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime.addresses import join_address, split_address
from protocol.runtime.effects import Effect, Notice
from protocol.runtime.keys import Keyring
from protocol.runtime.limits import reserve_open_files
from protocol.runtime.loop import clock
from protocol.runtime.transport import Transport

_REMINDER_S = 15.0


@dataclass(frozen=True)
class Addresses:
    """Each is HOST:PORT. Port 0 binds a free port, and advertises the one that was bound."""

    coordinator: str
    bind: str = "127.0.0.1:0"
    advertise: str = "127.0.0.1:0"
    ipv6: bool = False


@contextlib.contextmanager
def connected(
    job: Job, me: int, addresses: Addresses, keys: Keyring | None = None, last_port: int = 0
) -> Iterator[tuple[Transport, str]]:
    """A node's transport, dialling the coordinator, and the address at which peers can dial it.

    Peers keep the address that they were given, so a restart returns to its `last_port`.
    """
    peers = job.peers(me)
    reserve_open_files(len(peers))
    if me == CENTRE or not job.method.has_centre:
        SOLVERS[job.settings.solver].require()  # now, so that the import is not timed as a solve
    host, port = split_address(addresses.bind)
    bind = join_address(host, port or last_port) if peers else None
    with contextlib.closing(Transport(me, bind, keys, ipv6=addresses.ipv6)) as transport:
        transport.connect(COORDINATOR, addresses.coordinator)
        host, port = split_address(addresses.advertise)
        yield transport, join_address(host, port or transport.port)


def reminder(me: int, transport: Transport, address: str) -> Callable[[float], list[Effect]]:
    """ZeroMQ retries a wrong address in silence, so say once what the wait is for."""
    due = clock() + _REMINDER_S

    def check(now: float) -> list[Effect]:
        nonlocal due
        if transport.reached or now < due:
            return []
        due = math.inf
        return [Notice(f"{describe(me)} is still dialling {address}. {transport.why_unreached}")]

    return check


def failure(me: int, transport: Transport, address: str, reason: str) -> RunError:
    advice = "" if transport.reached else f". {transport.why_unreached}"
    return RunError(f"{describe(me)}, with its coordinator at {address}: {reason}{advice}")
