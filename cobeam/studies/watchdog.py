"""A time limit on a user's method, which a sweep runs in its own process and not in a child."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

from cobeam.results.result import Result
from cobeam_base.errors import RunError


class _Abandoned(BaseException):
    """Raised in the thread of a run that nobody waits for. `except Exception` lets it pass."""


def within(limit_s: float, run: Callable[[Callable[..., None]], Result]) -> Result:
    """Call `run(progress)`, and give it up once it goes `limit_s` without calling `progress`.

    A signal could not do this: a Dask task is not in the main thread, and Windows has no alarm.
    """
    events: SimpleQueue[Any] = SimpleQueue()

    def work() -> None:
        try:
            events.put(run(lambda *_: events.put(None)))
        except BaseException as error:
            events.put(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    thread.start()
    event = None
    try:
        while event is None:
            event = events.get(timeout=limit_s)
    except Empty:
        raise RunError(
            f"no round ended within {limit_s:g} s. If the method is slow and not hung, raise "
            "solve_deadline under [run]."
        ) from None
    finally:
        if event is None:  # a loop ends at once; a blocked call, whenever it returns
            target = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Abandoned))
    if isinstance(event, BaseException):
        raise event
    return event
