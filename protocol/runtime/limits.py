"""What real processes need of the operating system: POSIX, and enough open files."""

import contextlib
import importlib

from cobeam_base.errors import InputError, RunError


def has_processes() -> bool:
    """Whether roles can run as processes here. They need POSIX signals, pipes and limits."""
    try:
        importlib.import_module("resource")
    except ImportError:
        return False
    return True


def require_processes() -> None:
    if not has_processes():
        raise InputError(
            "stations cannot run as real processes on this system. Use cobeam run --in-process, "
            "which gives the same beams, or WSL, or Docker by way of cobeam deploy."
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
        f"{hard}. Raise it (ulimit -n {needed}, or nofile in limits.conf), or use --in-process."
    )
