"""Child processes: starting and ending them, and how they share this machine's cores.

This imports nothing heavy, as a parent may do nothing but wait.
"""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Collection
from pathlib import Path
from typing import NoReturn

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


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def python_command(module: str, *words: str) -> list[str]:
    """The command that calls `main` in a module of this very cobeam."""
    home = str(Path(__file__).resolve().parents[2])
    # -P keeps the working folder off the path, where a protocol.py would shadow ours.
    return [sys.executable, "-P", "-c", _BOOT.format(module), home, *words]


class Child:
    """A process whose standard input is a two-way pipe to this one.

    So it needs no file, and sees the pipe close when its parent dies, however that does.
    """

    def __init__(self, command: list[str], environment: dict[str, str]):
        self.pipe, far_end = socket.socketpair()
        with far_end:
            self.process = subprocess.Popen(
                command,
                stdin=far_end.fileno(),
                stdout=2,  # what a user's method prints must not mix with --json
                env=environment,
                process_group=0,  # Ctrl-C is for the parent, which knows what to make of it
            )


def reap(children: Collection[Child]) -> None:
    for child in children:
        child.process.kill()
    for child in children:
        child.process.wait()
        child.pipe.close()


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
        children = [Child([*command, "child"], environment) for command in commands]
        while running := [child.process for child in children if child.process.poll() is None]:
            while signals:
                number = signals.pop()
                for process in running:
                    process.send_signal(number)
            time.sleep(0.05)
    statuses = [child.process.returncode for child in children]
    sys.exit(max(status if status >= 0 else 1 for status in statuses))
