"""A run on this machine: one child process a station, with the coordinator in this one."""

import contextlib
import os
import socket
import threading
from collections.abc import Callable, Sequence
from typing import Any

from bs_agent import parcels
from bs_agent.portable import pack
from cobeam.monitor.hooks import Watch
from cobeam.running.children import Child, dismiss_early, reap, spawn
from cobeam_base.errors import RunError
from cobeam_maths.interface import Method
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Notice, Progress
from protocol.runtime.limits import reserve_open_files
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import MessageLog
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow

_DRAIN_S = 1.0  # a process that a user's method started may hold a dead child's pipe open


def launch(
    job: Job,
    rows: Sequence[StationRow],
    custom: type[Method] | None,
    show: Callable[[Progress | Notice], None],
    log: MessageLog | None = None,
    watch: Watch | None = None,
) -> tuple[Coordinator, dict[int, dict[str, Any]]]:
    """Run to the end. Returns the coordinator, and what each station last saved."""
    reserve_open_files(len(job.agents))
    children: dict[int, Child] = {}
    pipes: dict[int, _Pipe] = {}
    with contextlib.ExitStack() as stack:
        transport = Transport(COORDINATOR, "127.0.0.1:0")
        stack.callback(transport.close)
        stack.callback(reap, children.values())
        shared = {
            "job": job.to_dict(),
            "coordinator": f"127.0.0.1:{transport.port}",
            "method": pack(custom) if custom else None,
            "log": os.fsencode(log.path.absolute()) if log else None,
        }
        for node in job.agents:
            row = None if node == CENTRE else vars(rows[node])
            children[node] = _spawn(node)
            pipes[node] = _Pipe(children[node], shared | {"row": row})
        dismiss_early()

        machine = Coordinator(job, new_run_tag(), metered=bool(watch))

        def check(now: float) -> list[Effect]:
            if watch:
                watch(machine)
            effects = []
            for node, child in children.items():
                if (status := child.process.poll()) is not None:
                    effects += machine.lose(now, node, _why_gone(node, status, pipes[node]))
            return effects

        if watch:
            watch(machine)
        Loop(machine, transport, show=show, check=check, log=log).run()
    remains = {node: pipe.last(parcels.REMAINS) for node, pipe in pipes.items()}
    return machine, {node: state for node, state in remains.items() if state}


class _Pipe:
    """A thread that gives a child its orders, and then keeps the last news of each kind.

    A row can outgrow the pipe, and a hung child would never read it.
    """

    def __init__(self, child: Child, orders: dict[str, Any]):
        self._news: dict[bytes, bytes] = {}
        arguments = child.pipe, storage.dumps(orders)
        self._thread = threading.Thread(target=self._talk, args=arguments, daemon=True)
        self._thread.start()

    def last(self, kind: bytes) -> Any:
        """What a child that has ended last said."""
        self._thread.join(_DRAIN_S)
        return storage.loads(self._news[kind]) if kind in self._news else None

    def _talk(self, pipe: socket.socket, orders: bytes) -> None:
        with contextlib.suppress(OSError, EOFError), pipe.makefile("rb") as stream:
            parcels.send(pipe, parcels.ORDERS, orders)
            while True:
                kind, content = parcels.receive(stream)
                self._news[kind] = content


def _spawn(node: int) -> Child:
    try:
        return spawn(describe(node))
    except OSError as error:
        raise RunError(
            f"cannot start {describe(node)}: {error.strerror}. Try --in-process."
        ) from None


def _why_gone(node: int, status: int, pipe: _Pipe) -> str:
    if error := pipe.last(parcels.ERROR):
        return f"{describe(node)} stopped: {error}"
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return f"{describe(node)} {how}"
