"""Where a run's driver meets its monitor. With no monitor, nothing else is imported."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

from coordinator.glance import Glance
from protocol.job import Job
from protocol.runtime.effects import Effect, Show

if TYPE_CHECKING:
    from scenarios.scenario import Scenario


class Watched(Protocol):
    def glance(self) -> Glance: ...


Watch = Callable[[Watched], None]


class Hooks(NamedTuple):
    show: Show
    """Takes every event."""
    watch: Watch | None = None
    """Takes the coordinator, which must then be metered, as often as the driver likes."""

    def check(self, machine: Watched) -> Callable[[float], list[Effect]]:
        """Begin to watch a coordinator. Returns the `check` of the Loop that drives it."""

        def look(_: float) -> list[Effect]:
            if self.watch:
                self.watch(machine)
            return []

        look(0.0)
        return look


@contextlib.contextmanager
def monitored(
    address: str | None,
    job: Job,
    show: Show,
    scenario: "Scenario | None" = None,
    continuous: bool = False,
) -> Iterator[Hooks]:
    """Serve a monitor at `address`, if there is one. Raises InputError if that cannot be."""
    if address is None:
        yield Hooks(show)
        return
    from cobeam.monitor.of_run import RunMonitor

    with contextlib.closing(RunMonitor(address, job, show, scenario, continuous)) as monitor:
        yield Hooks(monitor.show, monitor.watch)
