"""`cobeam.run`: from a scenario and options to a result, by either driver."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from beamforming.interface import Method
from bs_agent.catalogue import load_class, method_for
from bs_agent.program import Repertoire
from cobeam.checking import scoring
from cobeam.results import caveats
from cobeam.results.result import Result
from cobeam.results.summary import summarise
from cobeam.running.cores import usable_cores
from cobeam.running.launcher import launch
from cobeam.running.memory import MemoryNetwork
from cobeam_base.errors import InputError, RunError, require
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
    result = _complete(machine, scenario, rows, remains) if machine.record else None
    if result:
        total = time.perf_counter() - began
        seconds = replace(result.seconds, total=total, simulated=in_process)
        result = replace(result, seconds=seconds, driver="memory" if in_process else "processes")
        result = result if in_process else _on_shared_cores(result)
    return concluded(machine, result)


def prepare(
    scenario: Scenario, algorithm: Algorithm, start: Any, options: Mapping[str, Any]
) -> tuple[Job, list[StationRow], type[Method] | None]:
    """The public job, each station's private row, and the user's class if there is one.

    Everything that can be found wrong before a process starts is found here.
    """
    name, custom = resolve(algorithm)
    settings = Settings.of({**options, "algorithm": name, "warm_start": start is not None})
    job = Job(
        tuple(scenario.antennas.tolist()),
        tuple(scenario.weights.tolist()),
        tuple(scenario.outage.tolist()),
        tuple(scenario.noise.tolist()),
        settings,
        scenario.links,
        scenario.digest,
    )
    if settings.solver != "fast":
        require("cvxpy", "cvxpy")
    if custom:
        Repertoire(0, job, method_for(job, custom), custom.__name__, None)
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
    ending = machine.ending
    if ending is None:
        assert result is not None
        solver = result.settings["solver"]
        if solver != "fast" and result.uncertified == result.turns > 0:
            reason = f"the solver {solver} stalled or failed on every turn. Use --solver fast."
            raise RunError(reason, replace(result, stop="station-lost", failure=reason))
        return result
    if ending.stop == "interrupted":
        raise Interrupted(result)
    if ending.bad_input:
        raise InputError(ending.reason)
    raise RunError(ending.reason, result)


def _complete(
    machine: Coordinator,
    scenario: Scenario,
    rows: list[StationRow],
    remains: Mapping[int, Mapping[str, Any]],
) -> Result:
    """Add what only the holder of the whole scenario can: MRT's rates, and lost stations' beams."""
    assert machine.record is not None
    result, course = summarise(machine.record), machine.record.course
    if result.mrt_rates is None:
        result = replace(result, mrt_rates=scoring.rates_of(scenario, scoring.mrt_beams(scenario)))
    unreached = np.flatnonzero(np.isnan(result.beams).any(axis=1))
    if not len(unreached):
        return result
    beams, mrt = result.beams.copy(), scoring.mrt_beams(scenario)
    for k in unreached.tolist():
        if course.answer:
            beam = remains.get(k, {}).get("beams", {}).get(course.checkpoint(k))
        else:  # the run did not get past its start
            beam = mrt[k] if rows[k].start is None else rows[k].start
        if beam is not None:
            beams[k] = np.pad(beam, (0, beams.shape[1] - len(beam)))
    result = replace(result, beams=beams, warnings=[])
    if not np.isnan(beams).any() and (course.absent or not course.answer):
        rates = scoring.rates_of(scenario, beams)
        utility = scoring.utility_of(scenario, rates, result.settings["utility"])
        history = result.history if course.answer else np.array([utility])
        result = replace(result, rates=rates, utility=utility, history=history, time_share=1.0)
    result.warnings.extend(caveats.warnings(result))
    return result


def _on_shared_cores(result: Result) -> Result:
    """Real processes that share too few cores take longer than stations of their own would."""
    cores = usable_cores()
    if result.parallel_solves > cores:
        result.warnings.append(
            f"{result.parallel_solves} stations solved at once on {cores} cores, so the time is "
            "overstated. --in-process simulates a core for each."
        )
    return replace(result, cores=cores)
