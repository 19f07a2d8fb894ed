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
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING

from cobeam.running.children import ONE_THREAD
from cobeam.studies.store import Row
from cobeam.studies.tasks import Task
from cobeam_base.errors import CobeamError, InputError, RunError, require
from cobeam_base.options import spelt

if TYPE_CHECKING:
    from distributed import Client

Answers = Generator[tuple[Task, list[Row]], None, None]
Warn = Callable[[str], None]

FROZEN_S = 60.0
"""A busy local worker sends a heartbeat every second. One that is silent this long is frozen."""
PATIENCE_S = 10.0
"""For a scheduler to answer."""
_POLL_S = 1.0
_RESUME = "What was finished is saved: run the same command to go on."
_FATAL = "each worker that takes {} dies or freezes. Check the method, and the memory."


def _as_finished(
    tasks: Iterator[Task], submit: Callable[[Task], Future[list[Row]]], workers: Callable[[], int]
) -> Answers:
    """Keep every worker fed, but hold only a few tasks at a time."""
    running: dict[Future[list[Row]], Task] = {}
    while True:
        for task in itertools.islice(tasks, max(0, 2 * workers() + 2 - len(running))):
            running[submit(task)] = task
        if not running:
            return
        finished = wait(running, _POLL_S, FIRST_COMPLETED).done
        for future in sorted(finished, key=lambda one: one.exception() is not None):  # errors last
            task = running.pop(future)
            if rows := future.result():
                yield task, rows


def on_this_machine(
    tasks: Iterator[Task], count: int, warn: Warn, given_up: Callable[[Task], list[Row]]
) -> Answers:
    """A task that ends two workers in a row fails. `given_up` has the rows of one not to be run."""
    children: dict[int, subprocess.Popen[bytes]] = {}  # by the thread that talks to each
    threads, over = ThreadPoolExecutor(count), threading.Event()

    def perform(task: Task) -> list[Row]:
        thread = threading.get_ident()
        for is_retry in (False, True):
            if (rows := given_up(task)) or over.is_set():
                return rows
            if is_retry:
                warn(f"a worker died or froze in {task}. A new one tries again.")
            if thread not in children:
                children[thread] = _start_child()
            if not over.is_set() and (rows := _ask(children[thread], task)):
                return rows
            _end_child(children.pop(thread))
        return task.not_run(_FATAL.format(task))

    try:
        yield from _as_finished(tasks, lambda task: threads.submit(perform, task), lambda: count)
    finally:
        over.set()
        for child in list(children.values()):
            child.kill()  # which wakes the thread that waits for it
        threads.shutdown()
        for child in children.values():
            _end_child(child)


def _start_child() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD,
        start_new_session=True,  # Ctrl-C reaches only the parent
    )


def _end_child(child: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError), child:
        child.kill()


def _ask(child: subprocess.Popen[bytes], task: Task) -> list[Row]:
    """The task's rows, or none if the child dies or freezes."""
    assert child.stdin and child.stdout
    request, answer = pickle.dumps(task), None
    while answer is None:  # a heartbeat
        timer = threading.Timer(FROZEN_S, child.kill)
        timer.start()
        try:
            child.stdin.write(request)
            child.stdin.flush()
            request, answer = b"", pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return []
        finally:
            timer.cancel()
    if isinstance(answer, BaseException):
        raise answer if isinstance(answer, Exception) else RunError(_FATAL.format(task))
    return answer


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


def on_cluster(tasks: Iterator[Task], address: str, wait_s: float, warn: Warn) -> Answers:
    """Dask itself moves the tasks of a worker that dies or falls silent."""
    distributed, had_workers_at = require("distributed", "sweep"), time.monotonic()

    def workers() -> int:
        nonlocal had_workers_at
        if client.status != "running":
            raise ConnectionError
        if threads := sum(client.nthreads(callback_timeout=PATIENCE_S).values()):
            had_workers_at = time.monotonic()
        elif time.monotonic() - had_workers_at > wait_s:
            raise RunError(
                f"the cluster has had no worker for {wait_s:g} s. Start some with `dask worker "
                f"ADDRESS --nworkers auto --nthreads 1`, or raise {spelt('wait_for_workers')}. "
                f"{_RESUME}"
            )
        return threads

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)  # we report what goes wrong
        client = _connect(address, warn)
        submit = partial(client.get_executor(pure=False).submit, methodcaller("perform"))
        try:
            yield from _as_finished(tasks, submit, workers)
        except (CobeamError, MemoryError):
            raise
        except (OSError, CancelledError):
            raise RunError(f"the scheduler no longer answers. {_RESUME}") from None
        except distributed.KilledWorker:
            raise RunError(f"{_FATAL.format('a certain task')} {_RESUME}") from None
        except Exception as error:  # a worker's own trouble, such as a missing package
            raise RunError(
                f"a worker could not run its task ({type(error).__name__}: {error}). "
                f"Install the same cobeam on the scheduler and every worker. {_RESUME}"
            ) from None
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
    versions = f"It has Dask version {theirs}, and this machine {distributed.__version__}."
    if theirs != distributed.__version__:
        warn(f"the scheduler differs. {versions} Install the same version on every host.")
    try:
        return distributed.Client(address, timeout=PATIENCE_S, set_as_default=False)
    except Exception as error:  # Dask's protocol changes between versions, and fails in any way
        raise RunError(f"cannot use the scheduler at {address}: {error}. {versions}") from None


if __name__ == "__main__":
    _serve()
