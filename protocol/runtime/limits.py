"""The operating system's limit on open files, which a large network needs raised."""

import contextlib
import resource

from cobeam_base.errors import RunError


def reserve_open_files(stations: int) -> None:
    """A node needs about three descriptors a peer: a socket, and a connection each way."""
    needed = 3 * stations + 64
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    for limits in ((needed, hard), (needed, needed)):  # only root may raise the hard limit
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
            return
    raise RunError(
        f"{stations} stations need {needed} open files a process, and the limit is {hard}. "
        f"Raise it (ulimit -n {needed}, or nofile in limits.conf), or use --in-process."
    )
