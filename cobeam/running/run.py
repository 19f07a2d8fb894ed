"""`cobeam.run`: from a scenario and options to a result, by either driver."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from beamforming.interface import Method
from beamforming.solvers.registry import SOLVERS
from bs_agent.catalogue import load_class, method_for
from bs_agent.program import schedule_of
from cobeam.checking import scoring
from cobeam.results.result import Result
from cobeam.results.summary import job_of, summarise
from cobeam.running.cores import usable_cores
from cobeam.running.launcher import launch
from cobeam.running.memory import MemoryNetwork
from cobeam.running.recovery import completed
from cobeam_base.errors import InputError, RunError
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.runtime.effects import Notice, Progress
from protocol.settings import Settings, is_custom
from scenarios.example import example
from scenarios.rows import StationRow
from scenarios.scenario import Scenario

Algorithm = str | type[Method]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. `result` is its last consistent state, if it had begun."""

    def __init__(self, result: Result | None):
        self.result = result


def run(
    scenario: Scenario | None = None,
    *,
    algorithm: Algorithm = "sca",
    start: Any = None,
    in_process: bool = False,
    progress: Callable[[int, float], None] | None = None,
    **options: Any,
) -> Result:
    """Choose beams for `scenario`, by default the bundled example, with one process a station.

    algorithm: a built-in name, "file.py:Name", or a subclass of `cobeam.Method`.
    start: beams to begin from: an array (K, Nt) in sqrt(W), a result, or a file of either.
    in_process: drive the same state machines in memory, on a simulated clock.
    progress: called with the round and the utility after each round.
    options: the other flags of `cobeam run`, with _ for -, and `parameters` for `--param`.

    Raises InputError for bad input, and RunError when a station is lost. That error's `result`
    is the last consistent state, as is that of the KeyboardInterrupt that Ctrl-C raises.
    """
    return execute(scenario, algorithm, start, in_process, options, watcher(progress))


def watcher(progress: Callable[[int, float], None] | None) -> Callable[[Progress | Notice], None]:
    """What shows a run's events to a user's `progress` function."""

    def show(event: Progress | Notice) -> None:
        if progress and isinstance(event, Progress):
            progress(event.round, event.utility)

    return show


def execute(
    scenario: Scenario | None,
    algorithm: Algorithm,
    start: Any,
    in_process: bool,
    options: Mapping[str, Any],
    show: Callable[[Progress | Notice], None],
) -> Result:
    began = time.perf_counter()
    scenario = example() if scenario is None else scoring.checked_scenario(scenario)
    if not in_process and options.get("join_deadline") is None:
        # Local children have only to start Python, so one that hangs is given up on soon.
        patience = Settings.of({"deadline": options.get("deadline")}).deadline
        options = {**options, "join_deadline": patience + 5 + scenario.stations}
    job, rows, custom = prepare(scenario, algorithm, start, options)
    remains: dict[int, dict[str, Any]] = {}
    if in_process:
        machine = MemoryNetwork(job, rows, custom, show).run()
    else:
        machine, remains = launch(job, rows, custom, show)
    result = None
    if machine.record:
        record = completed(machine.record, scenario, rows, remains)
        driver, cores = ("memory", None) if in_process else ("processes", usable_cores())
        result = summarise(record, driver, cores=cores, wall_s=time.perf_counter() - began)
    return concluded(machine, result)


def prepare(
    scenario: Scenario, algorithm: Algorithm, start: Any, options: Mapping[str, Any]
) -> tuple[Job, list[StationRow], type[Method] | None]:
    """The public job, each station's private row, and the user's class if there is one.

    Everything that can be found wrong before a process starts is found here.
    """
    name, custom = resolve(algorithm)
    settings = Settings.of({**options, "algorithm": name, "warm_start": start is not None})
    job = job_of(scenario, settings)
    SOLVERS[settings.solver].require()
    if custom:
        schedule_of(job, method_for(job, custom))
    rows = [scenario.row(k) for k in range(scenario.stations)]
    if start is not None:
        beams = scoring.start_beams(scenario, start)
        rows = [replace(row, start=beams[k, : row.Q.shape[-1]]) for k, row in enumerate(rows)]
    return job, rows, custom


def resolve(algorithm: Algorithm) -> tuple[str, type[Method] | None]:
    """An algorithm's name in settings and results, and its class if it is the user's own."""
    if isinstance(algorithm, type) and issubclass(algorithm, Method):
        return f"{algorithm.__module__}:{algorithm.__name__}", algorithm
    if not isinstance(algorithm, str):
        raise InputError(
            f"algorithm must be a name or a subclass of cobeam.Method, not {algorithm!r}. "
            "Pass the class itself, and its arguments as parameters={...}."
        )
    return algorithm, load_class(algorithm) if is_custom(algorithm) else None


def concluded(machine: Coordinator, result: Result | None) -> Result:
    """The result of a run that finished, or else the exception that says why it did not."""
    ending = machine.record.ending if machine.record else machine.ending
    if ending is None:
        assert result is not None
        return result
    if ending.stop == "interrupted":
        raise Interrupted(result)
    if ending.bad_input:
        raise InputError(ending.reason)
    raise RunError(ending.reason, result)
