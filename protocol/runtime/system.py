"""What a role needs of the operating system: POSIX, enough open files, and signals.

Ctrl-C, SIGTERM and SIGHUP become something to look at between steps.
"""

import contextlib
import importlib.util
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from cobeam_base.errors import InputError, RunError
from cobeam_base.options import spelt

_deferred_signals: list[list[int]] = []
"""While `until_saved` lasts: one list, of the signals not yet taken."""


def has_processes() -> bool:
    """Whether roles can run as processes here. They need POSIX signals, pipes and limits."""
    return importlib.util.find_spec("resource") is not None


def require_processes() -> None:
    if not has_processes():
        raise InputError(
            "stations cannot run as real processes on this system. Use cobeam run with "
            f"{spelt('in_process', True)}, which gives the same beams, or WSL, or Docker by way of "
            "cobeam deploy."
        )


def reserve_open_files(peers: int) -> None:
    """A peer takes up to five: a socket, a connection each way, and a watch on a named host."""
    require_processes()
    import resource

    needed = 5 * peers + 64
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    for limits in ((needed, hard), (needed, needed)):  # only root may raise the hard limit
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
            return
    raise RunError(
        f"a process that talks to {peers} others needs {needed} open files, and the limit is "
        f"{hard}. Raise it (ulimit -n {needed}, or nofile in limits.conf), or use "
        f"{spelt('in_process', True)}."
    )


@contextlib.contextmanager
def interrupts(may_raise: Callable[[], bool] = lambda: False) -> Iterator[list[int]]:
    """Collect signals in a list, so that a run can end in good order.

    While `may_raise()` holds, a signal also raises KeyboardInterrupt, to break off long work.
    """
    before = _handlers()
    saving = bool(before and _deferred_signals)
    signals = _deferred_signals[0] if saving else []

    def collect(number: int, _: object) -> None:
        signals.append(number)
        if may_raise():
            raise KeyboardInterrupt

    _install(dict.fromkeys(before, collect))
    try:
        yield signals
    finally:
        _install(dict.fromkeys(before, lambda n, _: signals.append(n)) if saving else before)


@contextlib.contextmanager
def until_saved() -> Iterator[None]:
    """Once a run within this block has begun, signals cannot break off what follows it.

    So an impatient Ctrl-C loses no result. One that no run took is raised when the block ends.
    """
    before = _handlers()
    if _deferred_signals or not before:
        yield
        return
    _deferred_signals.append([])
    try:
        yield
    finally:
        _install(before)
        left = _deferred_signals.pop()
    if left:
        raise KeyboardInterrupt


def _handlers() -> dict[int, Any]:
    """The present handler of each signal that is ours to catch. Only the main thread has any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    return {number: signal.getsignal(number) for number in numbers}


def _install(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)
