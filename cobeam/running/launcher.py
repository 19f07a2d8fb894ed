"""A run on this machine: one child process a station, with the coordinator in this one."""

import contextlib
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from beamforming.interface import Method
from bs_agent.portable import pack
from cobeam.running.children import dismiss_early, reap, spawn
from cobeam_base.errors import RunError
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Notice, Progress
from protocol.runtime.limits import reserve_open_files
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.state import StateFile
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow


def launch(
    job: Job,
    rows: Sequence[StationRow],
    custom: type[Method] | None,
    show: Callable[[Progress | Notice], None],
) -> tuple[Coordinator, dict[int, dict[str, Any]]]:
    """Run to the end. Returns the coordinator, and what each station last saved."""
    reserve_open_files(job.stations)
    children: dict[int, subprocess.Popen[bytes]] = {}
    with contextlib.ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cobeam-")))
        transport = Transport(COORDINATOR, "127.0.0.1:0")
        stack.callback(transport.close)
        stack.callback(reap, children.values())
        shared = {
            "job": job.to_dict(),
            "coordinator": f"127.0.0.1:{transport.port}",
            "method": pack(custom) if custom else None,
        }
        for node in job.agents:
            folder = root / str(node)
            folder.mkdir()
            row = None if node == CENTRE else vars(rows[node])
            children[node] = _spawn(node, shared | {"row": row, "folder": str(folder)})
        dismiss_early()

        machine = Coordinator(job, new_run_tag())

        def check(now: float) -> list[Effect]:
            effects = []
            for node, child in children.items():
                if (status := child.poll()) is not None:
                    effects += machine.lose(now, node, _why_gone(node, status, root / str(node)))
            return effects

        Loop(machine, transport, show=show, check=check).run()
        reap(children.values())
        saved = {node: StateFile(root / str(node), job).load() for node in job.agents}
    return machine, {node: state for node, state in saved.items() if state}


def _spawn(node: int, orders: dict[str, Any]) -> "subprocess.Popen[bytes]":
    try:
        child = spawn(describe(node))
    except OSError as error:
        raise RunError(
            f"cannot start {describe(node)}: {error.strerror}. Try --in-process."
        ) from None
    payload = storage.dumps(orders)
    threading.Thread(target=_hand_over, args=(child, payload), daemon=True).start()
    return child


def _hand_over(child: "subprocess.Popen[bytes]", payload: bytes) -> None:
    """In a thread, because a row can outgrow the pipe and a hung child would never read it."""
    assert child.stdin is not None
    with contextlib.suppress(OSError, ValueError):
        child.stdin.write(len(payload).to_bytes(8) + payload)
        child.stdin.flush()


def _why_gone(node: int, status: int, folder: Path) -> str:
    with contextlib.suppress(OSError):
        return f"{describe(node)} stopped: {(folder / 'error').read_text()}"
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return f"{describe(node)} {how}"
