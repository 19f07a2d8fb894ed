"""Running tasks on Dask: on this machine's cores, or on a scheduler that the user trusts."""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from cobeam.running.cores import ONE_THREAD
from cobeam.studies.records import Records
from cobeam.studies.tasks import Task, perform
from cobeam_base.errors import CobeamError, InputError, RunError, require

PATIENCE_S = 10.0
"""For a scheduler to answer."""
WORKER_PATIENCE_S = 60.0
"""For a cluster with no workers to gain one."""
FROZEN_S = 30.0
"""A worker sends a heartbeat about every second. One that sends none for this long is frozen."""
_POLL_S = 1.0
_RESUME = "What was finished is saved: run the same command to go on."
_QUIET = {
    "distributed.worker.profile.enabled": False,  # it samples every task's stack 100 times a second
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.low-level-log-length": 100,
}

Answers = Generator[tuple[Task, Records], None, None]
Warn = Callable[[str], None]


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


def on_this_machine(tasks: Iterator[Task], workers: int, wait_s: float, warn: Warn) -> Answers:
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
        yield from _answers(client, tasks, _Workers(client, wait_s, warn, children))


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


def on_cluster(tasks: Iterator[Task], address: str, wait_s: float, warn: Warn) -> Answers:
    with quiet():
        client = _connect(address, warn)
        try:
            yield from _answers(client, tasks, _Workers(client, wait_s, warn))
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=PATIENCE_S)


def _connect(address: str, warn: Warn) -> Any:
    import distributed

    try:
        with ThreadPoolExecutor(1) as aside:  # a notebook's own thread already has a loop
            theirs = aside.submit(asyncio.run, _version_at(address)).result()
    except (ValueError, TypeError):
        raise InputError(f"{address!r} is not a scheduler's address: tcp://HOST:PORT") from None
    except (OSError, RuntimeError, KeyError):
        raise RunError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, "
            "or drop --scheduler to use this machine."
        ) from None
    mismatch = (
        f"the scheduler at {address} has Dask version {theirs}, and this machine "
        f"{distributed.__version__}. Install the same version on every host."
    )
    try:
        client = distributed.Client(address, timeout=PATIENCE_S, set_as_default=False)
    except Exception as error:  # Dask's protocol changes between versions, and fails in any way
        if theirs != distributed.__version__:
            raise RunError(mismatch) from None
        raise RunError(f"{address} does not answer as a Dask scheduler: {error}") from None
    if theirs != distributed.__version__:
        warn(mismatch)
    return client


async def _version_at(address: str) -> str:
    """Ask before Dask's client does, which waits forever for a host that says nothing."""
    import distributed

    arguments = distributed.Security().get_connection_args("client")
    async with asyncio.timeout(PATIENCE_S):
        comm = await distributed.comm.connect(address, timeout=PATIENCE_S, **arguments)
        try:
            await comm.write({"op": "versions", "reply": True})
            return str((await comm.read())["packages"]["distributed"])
        finally:
            await comm.close()


class _Workers:
    """Which workers are alive. Dask itself waits five minutes for one that is frozen."""

    def __init__(
        self,
        client: Any,
        wait_s: float,
        warn: Warn,
        children: Sequence[subprocess.Popen[bytes]] = (),
    ):
        self._client, self._wait_s, self._warn, self._children = client, wait_s, warn, children
        self.threads = 0
        self.only: list[str] | None = None
        """While some are frozen, the others."""
        self._frozen: set[str] = set()
        self._heartbeats: dict[str, tuple[float, float]] = {}  # the scheduler's time, and ours
        self._checked_at, self._staffed_at = -math.inf, time.monotonic()

    def check(self) -> None:
        if (now := time.monotonic()) - self._checked_at < _POLL_S:
            return
        self._checked_at, workers = now, self._listed()
        for address, worker in workers.items():
            if self._heartbeats.get(address, [None])[0] != worker["last_seen"]:
                self._heartbeats[address] = worker["last_seen"], now
        frozen = {address for address in workers if now - self._heartbeats[address][1] > FROZEN_S}
        for address in sorted(frozen - self._frozen):
            self._warn(
                f"the worker at {address} has been silent for {FROZEN_S:g} s. "
                "Its draws go to the others."
            )
        live = sorted(workers.keys() - frozen)
        self._frozen, self.only = frozen, live if frozen and live else None
        self.threads = sum(workers[address]["nthreads"] for address in live)
        if live:
            self._staffed_at = now
        if self._children and all(child.poll() is not None for child in self._children):
            raise RunError(f"every worker has died. Check your method and memory. {_RESUME}")
        if now - self._staffed_at > self._wait_s:
            raise RunError(
                f"the cluster has had no worker that answers for {self._wait_s:g} s. Start some "
                "with `dask worker ADDRESS --nworkers auto --nthreads 1`, or raise "
                f"--wait-for-workers. {_RESUME}"
            )

    def _listed(self) -> dict[str, Any]:
        try:
            ask = self._client.scheduler.identity
            return self._client.sync(ask, callback_timeout=PATIENCE_S)["workers"]
        except (OSError, RuntimeError, AttributeError, CancelledError):
            raise _lost() from None


def _answers(client: Any, tasks: Iterator[Task], workers: _Workers) -> Answers:
    """Keep every worker fed, but hold only a few tasks at a time."""
    import distributed

    def submit(task: Task) -> Any:
        return client.submit(perform, task, pure=False, workers=workers.only)

    running: dict[Any, Task] = {}
    while True:
        before = workers.only
        workers.check()
        if workers.only != before:  # any task may lie with a worker that has frozen or gone
            running = {submit(task): task for task in running.values()}
        for task in itertools.islice(tasks, max(0, 2 * workers.threads + 2 - len(running))):
            running[submit(task)] = task
        if not running:
            return
        with contextlib.suppress(TimeoutError, CancelledError), client.as_current():
            distributed.wait(list(running), _POLL_S, "FIRST_COMPLETED")
        for future in sorted((f for f in running if f.done()), key=lambda f: f.status == "error"):
            try:
                records = _result(future, running[future])
            except TimeoutError:  # its worker has just died or frozen, and it will be run again
                break
            yield running.pop(future), records


def _lost() -> RunError:
    return RunError(f"the scheduler no longer answers. {_RESUME}")


def _result(future: Any, task: Task) -> Records:
    import distributed

    try:
        return future.result(PATIENCE_S)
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
