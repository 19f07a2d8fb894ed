"""Starting the agents of a local run. This imports nothing heavy, so that it can go first."""

import atexit
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from cobeam.running.cores import ONE_THREAD

# Importing makes no garbage, so looking for it meanwhile would only slow the start.
_BOOT = (
    "import gc, sys; gc.disable(); sys.path.insert(0, sys.argv[1]); "
    "import bs_agent.__main__ as agent; gc.freeze(); gc.enable(); agent.main()"
)
_early: dict[str, subprocess.Popen[bytes]] = {}


def start_early(*names: str) -> None:
    """Let some agents do their imports on an idle core while the command does its own."""
    with contextlib.suppress(OSError):  # `spawn` will try again, and report it
        for name in names:
            _early[name] = spawn(name)
    atexit.register(dismiss_early)


def dismiss_early() -> None:
    reap(_early.values())
    _early.clear()


def spawn(name: str) -> subprocess.Popen[bytes]:
    """An agent that waits for its orders on standard input. `name` shows in process lists."""
    home = str(Path(__file__).resolve().parents[2])
    return _early.pop(name, None) or subprocess.Popen(
        # -P keeps the working folder off the path, where a user's protocol.py would shadow ours.
        [sys.executable, "-P", "-c", _BOOT, home, f"cobeam agent: {name}"],
        stdin=subprocess.PIPE,
        stdout=2,  # what a user's method prints must not mix with --json
        env=os.environ | ONE_THREAD,
        process_group=0,  # Ctrl-C is for the coordinator, which then collects the beams
    )


def reap(children: Iterable[subprocess.Popen[bytes]]) -> None:
    """End them. Whatever they had to say or save is in hand by now."""
    for child in (listed := list(children)):
        child.kill()
    for child in listed:
        child.wait()
        with contextlib.suppress(OSError):
            assert child.stdin is not None
            child.stdin.close()
