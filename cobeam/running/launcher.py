"""A run on real processes: a child for each agent, and the coordinator in this process."""

import os
import socket
import threading
from collections.abc import Sequence

from bs_agent.process import Addresses, Orders, Parcel, parcels, send
from bs_agent.user_methods import pack
from cobeam.monitor.hooks import Hooks
from cobeam.running.children import ONE_THREAD, Child, python_command, reap
from cobeam_base.errors import RunError
from cobeam_maths.interface import Method
from coordinator.machine import Coordinator
from coordinator.process import serve
from protocol.job import Job
from protocol.nodes import CENTRE, describe
from protocol.runtime import storage
from protocol.runtime.effects import Effect
from protocol.runtime.loop import new_run_tag
from protocol.runtime.message_log import MessageLog
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow

_DRAIN_S = 1.0  # a process that a user's method started may hold a dead child's pipe open


def launch(
    job: Job,
    rows: Sequence[StationRow],
    custom: type[Method] | None,
    hooks: Hooks,
    log: MessageLog | None,
) -> tuple[Coordinator, dict[int, bytes]]:
    """Run to the end. Returns the coordinator, and each station's last checkpoint."""
    machine = Coordinator(job, new_run_tag(), metered=bool(hooks.watch))
    update_monitor = hooks.check(machine)
    method = pack(custom) if custom else None
    children: dict[int, Child] = {}
    news: dict[int, News] = {}

    def start_children(transport: Transport) -> None:
        description = job.to_dict()
        for node in job.agents:
            children[node] = _start_child(node)
            orders = Orders(
                job=description,
                row=None if node == CENTRE else vars(rows[node]),
                method=method,
                addresses=Addresses(f"127.0.0.1:{transport.port}"),
                log=os.fsencode(log.path.absolute()) if log else None,
            )
            news[node] = News(children[node].pipe, orders)

    def check(now: float) -> list[Effect]:
        effects = update_monitor(now)
        for node, child in children.items():
            if (status := child.process.poll()) is not None:
                effects += machine.lose(now, node, _why_gone(node, status, news[node]))
        return effects

    try:
        serve(
            job,
            machine,
            "127.0.0.1:0",
            None,
            listening=start_children,
            show=hooks.show,
            check=check,
            log=log,
        )
    finally:
        reap(children.values())
    checkpoints = {node: one.last(Parcel.CHECKPOINT) for node, one in news.items()}
    return machine, {node: storage.loads(state) for node, state in checkpoints.items() if state}


class News:
    """The launcher's end of a pipe, wherever that leads: it sends the orders, and keeps the news.

    A thread does both, as a row can outgrow the pipe, and a hung child would never read it.
    """

    def __init__(self, pipe: socket.socket, orders: Orders):
        self._last: dict[Parcel, bytes] = {}
        self._thread = threading.Thread(target=self._talk, args=(pipe, orders), daemon=True)
        self._thread.start()

    def last(self, kind: Parcel) -> bytes | None:
        """The last parcel of a kind from a child that has ended."""
        self._thread.join(_DRAIN_S)
        return self._last.get(kind)

    def _talk(self, pipe: socket.socket, orders: Orders) -> None:
        send(pipe, Parcel.ORDERS, orders)
        for kind, content in parcels(pipe):
            self._last[kind] = content


def _start_child(node: int) -> Child:
    shown = f"cobeam agent: {describe(node)}"  # in lists of processes
    try:
        return Child(python_command("bs_agent.process", shown), os.environ | ONE_THREAD)
    except OSError as error:
        raise RunError(
            f"cannot start {describe(node)}: {error.strerror}. Try --in-process."
        ) from None


def _why_gone(node: int, status: int, news: News) -> str:
    if error := news.last(Parcel.ERROR):
        return f"{describe(node)} stopped: {storage.loads(error)}"
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return f"{describe(node)} {how}"
