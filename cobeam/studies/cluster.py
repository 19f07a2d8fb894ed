"""Running tasks on Dask: on this machine's cores, or on a scheduler that the user trusts."""

import asyncio
import contextlib
import itertools
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from cobeam.running.cores import ONE_THREAD
from cobeam.studies.tasks import Task, perform
from cobeam_base.errors import CobeamError, InputError, RunError, require

PATIENCE_S = 10.0
"""For a scheduler to answer."""
WORKER_PATIENCE_S = 60.0
"""For a cluster with no workers to gain one."""
_POLL_S = 1.0
_RESUME = "What was finished is saved: run the same command to go on."
_QUIET = {
    "distributed.worker.profile.enabled": False,  # it samples every task's stack 100 times a second
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.low-level-log-length": 100,
}

Answers = Generator[tuple[Task, bytes], None, None]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Dask without its web pages, its profiler and its log: we report what goes wrong."""
    require("distributed", "sweep")
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = {logger: logger.level for logger in loggers}
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    logging.getLogger("asyncio").addFilter(_not_abandoned_gather)
    try:
        with require("dask", "sweep").config.set(_QUIET):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _not_abandoned_gather(record: logging.LogRecord) -> bool:
    """Dask leaves such a task when a worker dies, and asyncio logs it whenever it is collected."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


def on_this_machine(tasks: Iterator[Task], workers: int) -> Answers:
    """Dask's own local workers would run the user's script again, so we start ours by name."""
    distributed = require("distributed", "sweep")
    with quiet(), contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cobeam-dask-"))
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=False,
        )
        stack.enter_context(cluster)
        address = cluster.scheduler_address
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        children = [stack.enter_context(_worker(address, scratch)) for _ in range(workers)]
        yield from _answers(client, tasks, lambda: any(one.poll() is None for one in children))


@contextlib.contextmanager
def _worker(address: str, scratch: str) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-P", "-m", "cobeam.studies.worker", address, scratch]
    # What a user's method prints goes to standard error, and Ctrl-C reaches only us.
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=2,
        env=os.environ | ONE_THREAD,
        start_new_session=True,
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def on_cluster(tasks: Iterator[Task], address: str) -> Answers:
    distributed = require("distributed", "sweep")
    with quiet():
        try:
            with ThreadPoolExecutor(1) as aside:  # a notebook's own thread already has a loop
                aside.submit(asyncio.run, _greet(address)).result()
            client = distributed.Client(address, timeout=PATIENCE_S, set_as_default=False)
        except (ValueError, TypeError):
            raise InputError(f"{address!r} is not a scheduler's address: tcp://HOST:PORT") from None
        except (OSError, RuntimeError):
            raise RunError(
                f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, "
                "or drop --scheduler to use this machine."
            ) from None
        try:
            yield from _answers(client, tasks, lambda: True)
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=PATIENCE_S)


async def _greet(address: str) -> None:
    """Dask's client waits forever for a host that accepts a connection and then says nothing."""
    import distributed

    arguments = distributed.Security().get_connection_args("client")
    async with asyncio.timeout(PATIENCE_S):
        comm = await distributed.comm.connect(address, timeout=PATIENCE_S, **arguments)
        await comm.close()


def _answers(client: Any, tasks: Iterator[Task], may_gain_workers: Callable[[], bool]) -> Answers:
    """Keep every worker fed, but hold only a few tasks at a time."""
    import distributed

    running: dict[Any, Task] = {}
    threads, checked_at, staffed_at = 0, -_POLL_S, time.monotonic()
    while True:
        if (now := time.monotonic()) - checked_at >= _POLL_S:
            threads, checked_at = _threads(client), now
            staffed_at = now if threads else staffed_at
            if not may_gain_workers():
                raise RunError(f"every worker has died. Check your method and memory. {_RESUME}")
            if now - staffed_at > WORKER_PATIENCE_S:
                raise RunError(
                    f"the cluster has had no worker for {WORKER_PATIENCE_S:g} s. Start some with "
                    f"`dask worker ADDRESS --nworkers auto --nthreads 1`. {_RESUME}"
                )
        for task in itertools.islice(tasks, max(0, 2 * threads + 2 - len(running))):
            running[client.submit(perform, task, pure=False)] = task
        if not running:
            return
        with contextlib.suppress(TimeoutError, CancelledError), client.as_current():
            distributed.wait(list(running), _POLL_S, "FIRST_COMPLETED")
        for future in sorted((f for f in running if f.done()), key=lambda f: f.status == "error"):
            with contextlib.suppress(TimeoutError):  # its worker has just died: Dask runs it again
                data = _result(future, running[future])
                yield running.pop(future), data


def _threads(client: Any) -> int:
    try:
        return int(sum(client.nthreads(callback_timeout=PATIENCE_S).values()))
    except (OSError, RuntimeError, AttributeError, CancelledError):
        raise _lost() from None


def _lost() -> RunError:
    return RunError(f"the scheduler no longer answers. {_RESUME}")


def _result(future: Any, task: Task) -> bytes:
    import distributed

    try:
        return bytes(future.result(PATIENCE_S))
    except (CobeamError, MemoryError, TimeoutError):
        raise
    except (CancelledError, distributed.comm.CommClosedError):
        raise _lost() from None
    except distributed.KilledWorker:
        raise RunError(
            f"draws {task.draws[0]} to {task.draws[-1]} of {task.case.options['algorithm']} kill "
            f"each worker that takes them. Check the method, and the workers' memory. {_RESUME}"
        ) from None
    except Exception as error:  # a worker's own trouble, such as a missing package
        raise RunError(
            f"a worker could not run its task ({type(error).__name__}: {error}). "
            f"Install the same cobeam on the scheduler and every worker. {_RESUME}"
        ) from None
