"""Child processes: starting and ending them, and how they share this machine's cores.

This imports nothing heavy, as a parent may do nothing but wait.
"""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import msgpack

from cobeam_base.options import spelt
from protocol.runtime.system import interrupts, require_processes

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""A child's environment. The matrices are small, so BLAS threads would only compete."""
# Importing makes no garbage, so looking for it meanwhile would only slow the start. Nor is there
# anything to save yet, so Ctrl-C ends the process at once, with no traceback.
_BOOT = (
    "import gc, signal, sys; gc.disable(); signal.signal(signal.SIGINT, signal.SIG_DFL); "
    "sys.path.insert(0, sys.argv.pop(1)); from {} import main; gc.freeze(); gc.enable(); main()"
)
Child = subprocess.Popen[bytes]
Hear = Callable[[int, int, bytes], None]
"""Takes a piece of an agent's news: its node, the kind of parcel, and the packed content."""
ENDED = -1
"""The kind of an agent's last piece of news, whose content says in words how it ended."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def python_command(module: str, *words: str) -> list[str]:
    """The command that calls `main` in a module of this very cobeam."""
    home = str(Path(__file__).resolve().parents[2])
    # -P keeps the working folder off the path, where a protocol.py would shadow ours.
    return [sys.executable, "-P", "-c", _BOOT.format(module), home, *words]


def _spawn(command: list[str], environment: dict[str, str], stdin: int) -> Child:
    """Ctrl-C reaches only the parent. What a user's method prints does not mix with --json."""
    return subprocess.Popen(command, stdin=stdin, stdout=2, env=environment, process_group=0)


class Children:
    """The agents that a launcher, or its relay on another host, has started for a run.

    The standard input of each is a two-way pipe to this process. So it needs no file, and sees the
    pipe close when its parent dies, however that does.
    """

    def __init__(self, hear: Hear):
        self._hear = hear
        self._threads: dict[Child, threading.Thread] = {}

    def start(self, node: int, name: str, orders: bytes) -> None:
        command = python_command("bs_agent.process", f"cobeam agent: {name}")  # as ps shows it
        try:
            pipe, far_end = socket.socketpair()
            with far_end:
                child = _spawn(command, os.environ | ONE_THREAD, far_end.fileno())
        except OSError as error:
            why = f"cannot start: {error.strerror}. Try {spelt('in_process', True)}"
            self._hear(node, ENDED, why.encode())
            return
        # A row can outgrow the pipe, and a hung child would never read it, hence a thread.
        thread = threading.Thread(target=self._talk, args=(node, child, pipe, orders), daemon=True)
        self._threads[child] = thread
        thread.start()

    def end(self) -> None:
        """Kill those that still run, and wait for the last of their news."""
        for child in self._threads:
            child.kill()
        while self._threads:
            self._threads.popitem()[1].join()

    def _talk(self, node: int, child: Child, pipe: socket.socket, orders: bytes) -> None:
        parcels = msgpack.Unpacker(max_buffer_size=0)
        with pipe, contextlib.suppress(OSError):
            pipe.sendall(orders)
            pipe.settimeout(1)  # a process that a user's method started may hold the pipe open
            while True:
                try:
                    data = pipe.recv(1 << 16)
                except TimeoutError:
                    if child.poll() is None:
                        continue
                    break
                if not data:
                    break
                parcels.feed(data)
                for kind, content in parcels:
                    self._hear(node, kind, content)
        status = child.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        self._hear(node, ENDED, how.encode())


def run_agents(folders: list[Path], options: str) -> NoReturn:
    """Be `cobeam agent`: a process for each folder, and then the worst exit status.

    options: the keywords of `run_agent`, as JSON.
    """
    require_processes()
    environment = ONE_THREAD | os.environ
    commands = [python_command("cobeam.deploy.agent", str(one), options) for one in folders]
    if len(commands) == 1:  # the agent takes this process over, shedding the command line's code
        os.execve(sys.executable, commands[0], environment)
    with interrupts() as signals:
        children = [_spawn([*one, "child"], environment, subprocess.PIPE) for one in commands]
        while running := [child for child in children if child.poll() is None]:
            while signals:
                number = signals.pop()
                for process in running:
                    process.send_signal(number)
            time.sleep(0.05)
    sys.exit(max(child.returncode if child.returncode >= 0 else 1 for child in children))
