"""The coordinator on real sockets."""

import os
from collections.abc import Callable
from functools import cache

from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.runtime.effects import Effect, Notice, Progress, Save
from protocol.runtime.loop import Loop
from protocol.runtime.state import StateFile
from protocol.runtime.transport import Transport


def new_run_tag() -> int:
    """Random, with its top bit set so that it is never 0 and always takes the same bytes."""
    return int.from_bytes(os.urandom(4)) | 2**31


def serve(
    job: Job,
    transport: Transport,
    store: StateFile | None = None,
    *,
    keep: Callable[[Coordinator], None] = lambda _: None,
    show: Callable[[Progress | Notice], None] = lambda _: None,
    check: Callable[[Coordinator, float], list[Effect]] = lambda *_: [],
) -> Coordinator:
    """Coordinate one run, resuming from `store` if one was under way there.

    Returns the machine, whose `result` and `ending` say how the run went. `keep` gets it before
    the state is cleared or the stations dismissed, so that a crash cannot lose a finished run.
    """
    saved = store.load() if store else None
    machine = Coordinator(job, new_run_tag(), secured=transport.secured, saved=saved)
    if saved and machine.sequencer:
        show(Notice("resuming the run that was under way"))

    @cache
    def finish() -> None:
        keep(machine)
        if store:
            store.clear()

    def save(_: Save) -> None:
        if machine.record:
            finish()
        elif store:
            store.save(machine.saved())

    Loop(machine, transport, save=save, show=show, check=lambda now: check(machine, now)).run()
    finish()
    return machine
