"""The processes behind `cobeam agent`. They shed the command-line framework, to stay light."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

from cobeam.running.cores import ONE_THREAD
from cobeam_base.errors import CobeamError, InputError
from protocol.runtime.limits import require_processes
from protocol.runtime.signals import interrupts, until_saved


def become(folders: list[Path], options: dict[str, Any]) -> NoReturn:
    """Replace this process with the agent of one folder, or with the parent of several."""
    require_processes()
    os.environ.update(ONE_THREAD | os.environ)
    os.execv(sys.executable, _command(options, [str(one) for one in folders]))


def _command(options: dict[str, Any], folders: list[str]) -> list[str]:
    return [sys.executable, "-P", "-m", "cobeam.deploy.agents", *folders, json.dumps(options)]


def _serve(folder: Path, options: dict[str, Any]) -> int:
    from cobeam.deploy.serving import run_agent
    from protocol.runtime.effects import Notice, Progress

    def show(event: Progress | Notice) -> None:
        if isinstance(event, Notice):
            _note(event.text)

    try:
        # Until the run takes the signals over, SIGTERM and SIGHUP end the agent as Ctrl-C does.
        with interrupts(may_raise=lambda: True), until_saved():
            if options.pop("supervised", False):
                threading.Thread(target=_end_with_parent, daemon=True).start()
            _note(run_agent(folder, show, **options))
    except CobeamError as error:
        _note(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    return 0


def _note(text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have gone
        sys.stderr.write(text + "\n")  # in one piece, as several agents may share the terminal


def _end_with_parent() -> None:
    """Standard input is a pipe that closes when the parent dies, however it does."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _supervise(folders: list[str], options: dict[str, Any]) -> int:
    """Pass signals on to an agent for each folder. Returns the worst exit status."""
    with interrupts() as signals:
        # In groups of their own, so that Ctrl-C reaches each once: a second one ends it at once.
        commands = [_command(options | {"supervised": True}, [one]) for one in folders]
        agents = [subprocess.Popen(one, stdin=subprocess.PIPE, process_group=0) for one in commands]
        while running := [agent for agent in agents if agent.poll() is None]:
            while signals:
                number = signals.pop()
                for agent in running:
                    agent.send_signal(number)
            time.sleep(0.05)
    return max(agent.returncode if agent.returncode >= 0 else 1 for agent in agents)


def main() -> None:
    *folders, options = sys.argv[1:]
    try:
        if len(folders) > 1:
            status = _supervise(folders, json.loads(options))
        else:
            status = _serve(Path(folders[0]), json.loads(options))
    except KeyboardInterrupt:
        _note("error: interrupted")
        status = 1
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)  # a solve may still be running, and must not be waited for


if __name__ == "__main__":
    main()
