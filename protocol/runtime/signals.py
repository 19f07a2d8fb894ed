"""Ctrl-C and SIGTERM, as something to look at between steps."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def interrupts(may_raise: Callable[[], bool] = lambda: False) -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that a run can end in good order.

    While `may_raise()` holds, a signal also raises KeyboardInterrupt, to break off long work.
    """
    signals: list[int] = []

    def collect(number: int, _: object) -> None:
        signals.append(number)
        if may_raise():
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    caught = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    before = {n: signal.signal(n, collect) for n in caught}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
