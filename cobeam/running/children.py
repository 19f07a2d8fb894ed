"""Starting the agents of a local run. This imports nothing heavy, so that it can go first."""

import atexit
import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path

from cobeam.running.cores import ONE_THREAD
from protocol.runtime.limits import has_processes

# Importing makes no garbage, so looking for it meanwhile would only slow the start.
_BOOT = (
    "import gc, sys; gc.disable(); sys.path.insert(0, sys.argv[1]); "
    "import bs_agent.__main__ as agent; gc.freeze(); gc.enable(); agent.main()"
)


class Child:
    """An agent's process. Its orders go down a pipe, its standard input, and its news comes up.

    So a run needs no file, and a child sees the pipe close when its launcher dies, however it did.
    """

    def __init__(self, name: str):
        """`name` shows in process lists."""
        home = str(Path(__file__).resolve().parents[2])
        self.pipe, far_end = socket.socketpair()
        with far_end:
            self.process = subprocess.Popen(
                # -P keeps the working folder off the path, where a protocol.py would shadow ours.
                [sys.executable, "-P", "-c", _BOOT, home, f"cobeam agent: {name}"],
                stdin=far_end.fileno(),
                stdout=2,  # what a user's method prints must not mix with --json
                env=os.environ | ONE_THREAD,
                process_group=0,  # Ctrl-C is for the coordinator, which then collects the beams
            )


_early: dict[str, Child] = {}


def start_early(*names: str) -> None:
    """Let some agents do their imports on an idle core while the command does its own."""
    if has_processes():
        with contextlib.suppress(OSError):  # `spawn` will try again, and report it
            for name in names:
                _early[name] = Child(name)
        atexit.register(dismiss_early)


def dismiss_early() -> None:
    reap(_early.values())
    _early.clear()


def spawn(name: str) -> Child:
    return _early.pop(name, None) or Child(name)


def reap(children: Collection[Child]) -> None:
    for child in children:
        child.process.kill()
    for child in children:
        child.process.wait()
        child.pipe.close()
