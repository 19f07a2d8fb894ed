"""The coordinator's process: its machine over real sockets, under a launcher or in a deployment."""

import contextlib
from collections.abc import Callable

from cobeam_base.records import Data
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import COORDINATOR, Keyring
from protocol.runtime.effects import Effect, Machine, Save, Show
from protocol.runtime.loop import Loop
from protocol.runtime.system import reserve_open_files
from protocol.runtime.transport import Transport


def serve(
    job: Job,
    machine: Machine,
    bind: str,
    keys: Keyring | None,
    *,
    listening: Callable[[Transport], None],
    show: Show,
    check: Callable[[float], list[Effect]],
    save: Callable[[Save], None] = lambda _: None,
    signalled: Callable[[int], None] = lambda _: None,
    log: Callable[[Data], None] | None = None,
    ipv6: bool = False,
    tick_s: float = 0.05,
) -> None:
    """Listen at `bind`, and drive the machine until it exits.

    listening: is called once the agents can dial, and before the machine starts.
    The other functions are those of `Loop`.
    """
    reserve_open_files(len(job.agents))
    with contextlib.closing(Transport(COORDINATOR, bind, keys, ipv6=ipv6)) as transport:
        if isinstance(machine, Coordinator):
            machine.measure = transport.connections.measure
        listening(transport)
        Loop(
            machine,
            transport,
            save=save,
            show=show,
            check=check,
            signalled=signalled,
            log=log,
            tick_s=tick_s,
        ).run()
