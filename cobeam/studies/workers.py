"""Where a sweep's tasks run: in processes on this machine, or on a Dask cluster.

A local worker is a child that reads pickled tasks from its standard input and writes the answers
to its standard output, so no port is open. The pools of `multiprocessing` would run the user's
script again in each child, and cannot replace a child that has died or frozen.
"""

import contextlib
import itertools
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TYPE_CHECKING, TypeAlias

from cobeam.running.children import ONE_THREAD
from cobeam_base.errors import CobeamError, InputError, RunError, require
from cobeam_base.options import Options, option, spelt

if TYPE_CHECKING:
    from distributed import Client

    from cobeam.studies.store import Row
    from cobeam.studies.tasks import Task

Answers: TypeAlias = "Generator[tuple[Task, list[Row]], None, None]"
Warn = Callable[[str], None]

FROZEN_S = 60.0
"""A busy local worker sends a heartbeat every second. One that is silent this long is frozen."""
PATIENCE_S = 10.0
"""For a scheduler to answer."""
_POLL_S = 1.0
_RESUME = "What was finished is saved: run the same command to go on."
_SCHEDULER_LOST = f"the scheduler no longer answers. {_RESUME}"


@dataclass(frozen=True)
class WorkerOptions(Options):
    HEADING = "Workers"

    workers: int | None = option(
        None, "Processes on this machine. Default: one a core.", "N", within=(1, 1024)
    )
    scheduler: str | None = option(
        None, "Use a Dask cluster that you trust: tcp://HOST:PORT.", "ADDRESS"
    )
    wait_for_workers: float = option(
        60, "Wait this long for a cluster's worker, as in a batch queue.", "S", within=(0.1, 1e9)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                f"{spelt('workers')} is for this machine, and {spelt('scheduler')} for a cluster. "
                "Drop one."
            )


def on_this_machine(tasks: Iterator["Task"], count: int, warn: Warn) -> Answers:
    """A method whose task ends two workers in a row is given up, and the others are finished."""
    idle: SimpleQueue[_Worker] = SimpleQueue()
    given_up: dict[str, Task] = {}  # by method

    def perform(task: "Task") -> "list[Row] | None":
        worker = idle.get()
        try:
            if task.case.method in given_up:
                return None
            if rows := worker.answer(task):
                return rows
            if worker.restart():
                warn(f"a worker died or froze in {task}. A new one tries again.")
                if rows := worker.answer(task):
                    return rows
                worker.restart()
            given_up.setdefault(task.case.method, task)
            return None
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads, contextlib.ExitStack() as workers:
        for _ in range(count):
            idle.put(workers.enter_context(contextlib.closing(_Worker())))
        running: dict[Future[list[Row] | None], Task] = {}
        while True:
            for task in itertools.islice(tasks, 2 * count - len(running)):
                running[threads.submit(perform, task)] = task
            if not running:
                break
            for future in wait(running, _POLL_S, FIRST_COMPLETED).done:
                task = running.pop(future)
                if rows := future.result():
                    yield task, rows
    if given_up:
        raise _fatal(next(iter(given_up.values())))


def _fatal(task: "Task") -> RunError:
    return RunError(
        f"each worker that takes {task} dies or freezes. Check the method, and the workers' "
        f"memory. {_RESUME}"
    )


class _Worker:
    """The parent's end of one child. Only `close` may be called from a second thread."""

    def __init__(self) -> None:
        self._lock, self._closed = threading.Lock(), False
        self._start()

    def _start(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C reaches only the parent
        )

    def _end(self) -> None:
        with contextlib.suppress(OSError), self._child:
            self._child.kill()

    def answer(self, task: "Task") -> "list[Row] | None":
        """None if the child dies or freezes."""
        child, request = self._child, pickle.dumps(task)
        assert child.stdin and child.stdout
        while True:
            timer = threading.Timer(FROZEN_S, child.kill)
            timer.start()
            try:
                child.stdin.write(request)
                child.stdin.flush()
                request, answer = b"", pickle.load(child.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                return None
            finally:
                timer.cancel()
            if isinstance(answer, BaseException):
                raise answer
            if answer is not None:  # None is a heartbeat
                return answer

    def restart(self) -> bool:
        """False once the sweep is over."""
        with self._lock:
            if not self._closed:
                self._end()
                self._start()
            return not self._closed

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._end()


def _serve() -> None:
    """The child's end. When the parent is gone, the next read or heartbeat fails, and it ends."""
    tasks, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A user's method reads nothing, and what it prints goes to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    thread = ThreadPoolExecutor(1)
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            work, done = thread.submit(pickle.load(tasks).perform), False
            while not done:
                done = bool(wait([work], _POLL_S).done)
                pickle.dump((work.exception() or work.result()) if done else None, answers)
                answers.flush()
    os._exit(0)  # without waiting for a task that hangs


def on_cluster(tasks: Iterator["Task"], address: str, wait_s: float, warn: Warn) -> Answers:
    """Dask itself moves the tasks of a worker that dies or falls silent."""
    require("distributed", "sweep")
    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)  # we report what goes wrong
        client = _connect(address, warn)
        try:
            yield from _cluster_answers(client, tasks, wait_s)
        except (OSError, CancelledError):
            raise RunError(_SCHEDULER_LOST) from None
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=PATIENCE_S)


def _connect(address: str, warn: Warn) -> "Client":
    import asyncio

    import distributed

    async def version() -> str:
        """Asked before Dask's client connects, which waits forever for a host that is silent."""
        arguments = distributed.Security().get_connection_args("client")
        async with asyncio.timeout(PATIENCE_S):
            comm = await distributed.comm.connect(address, timeout=PATIENCE_S, **arguments)
            try:
                await comm.write({"op": "versions", "reply": True})
                return str((await comm.read())["packages"]["distributed"])
            finally:
                await comm.close()

    try:
        with ThreadPoolExecutor(1) as aside:  # a notebook's own thread already has a loop
            theirs = aside.submit(asyncio.run, version()).result()
    except (ValueError, TypeError):
        raise InputError(f"{address!r} is not a scheduler's address: tcp://HOST:PORT") from None
    except (OSError, RuntimeError, KeyError):
        raise RunError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, "
            f"or drop {spelt('scheduler')} to use this machine."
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


def _cluster_answers(client: "Client", tasks: Iterator["Task"], wait_s: float) -> Answers:
    """Keep every worker fed, but hold only a few tasks at a time."""
    import distributed

    running: dict[distributed.Future, Task] = {}
    had_workers_at = time.monotonic()
    while True:
        if client.status != "running":
            raise RunError(_SCHEDULER_LOST)
        threads = sum(client.nthreads(callback_timeout=PATIENCE_S).values())
        if threads:
            had_workers_at = time.monotonic()
        elif time.monotonic() - had_workers_at > wait_s:
            raise RunError(
                f"the cluster has had no worker for {wait_s:g} s. Start some with `dask worker "
                f"ADDRESS --nworkers auto --nthreads 1`, or raise {spelt('wait_for_workers')}. "
                f"{_RESUME}"
            )
        for task in itertools.islice(tasks, max(0, 2 * threads + 2 - len(running))):
            running[client.submit(type(task).perform, task, pure=False)] = task
        if not running:
            return
        with contextlib.suppress(TimeoutError, CancelledError), client.as_current():
            distributed.wait(list(running), _POLL_S, FIRST_COMPLETED)
        for future in sorted((f for f in running if f.done()), key=lambda f: f.status == "error"):
            try:
                rows = future.result(PATIENCE_S)
            except TimeoutError:  # its worker has just died or frozen, and it will be run again
                break
            except (CobeamError, MemoryError, CancelledError, distributed.comm.CommClosedError):
                raise
            except distributed.KilledWorker:
                raise _fatal(running[future]) from None
            except Exception as error:  # a worker's own trouble, such as a missing package
                raise RunError(
                    f"a worker could not run its task ({type(error).__name__}: {error}). "
                    f"Install the same cobeam on the scheduler and every worker. {_RESUME}"
                ) from None
            yield running.pop(future), rows


if __name__ == "__main__":
    _serve()
