"""`cobeam.run`: from a scenario and options to a result, by either driver."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path

from bs_agent.program import schedule_of
from bs_agent.user_methods import load_class, made_in_time, method_for
from cobeam.monitor.hooks import monitored
from cobeam.options import Launch, Monitoring
from cobeam.results.result import Result
from cobeam.results.summary import job_of, summarise
from cobeam.running.hosts import HostOptions, connected
from cobeam.running.launcher import Placement, launch
from cobeam.running.memory import MemoryNetwork
from cobeam.running.recovery import recover_lost_beams
from cobeam.running.relay import Host
from cobeam.running.starting import rows_with_start
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import set_aside
from cobeam_base.options import Call, spelt, takes
from cobeam_base.stop import Stop
from cobeam_maths.hub.timetable import shared_slots
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import DEFAULT_METHOD, METHODS, entry_of
from cobeam_maths.solvers.registry import SOLVERS
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.runtime.effects import Notice, Progress, Show
from protocol.runtime.message_log import start_log
from protocol.runtime.system import until_saved
from protocol.settings import Settings, class_name, is_custom
from scenarios.limits import fits_dense
from scenarios.opening import ScenarioLike, as_scenario, example
from scenarios.rows import StationRow
from scenarios.scenario import Scenario

Algorithm = str | type[Method]
Algorithms = Sequence[Algorithm] | Algorithm


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. `result` is its last consistent state, if it had begun."""

    def __init__(self, result: Result | None):
        self.result = result


@dataclass(frozen=True, kw_only=True)
class LaunchCall(Call, Settings, Launch):
    """What `run`, `compare` and `track` all take."""

    warm_start: bool = field(default=False, init=False)


@dataclass(frozen=True)
class RunCall(LaunchCall, HostOptions, Monitoring):
    scenario: ScenarioLike | None = None
    _: KW_ONLY
    algorithm: Algorithm = DEFAULT_METHOD  # type: ignore[assignment]
    progress: Callable[[int, float], object] | None = None


@takes(RunCall)
def run(call: RunCall) -> Result:
    """Choose beams, with one process for each station.

    scenario: a Scenario or its file. By default, the bundled four-cell example.
    progress: called with the round and the utility after each round.

    In Python, `algorithm` may also be a subclass of `cobeam.Method`.

    Raises InputError for bad input, and RunError when a station is lost. That error's `result`
    is the last consistent state, as is that of the KeyboardInterrupt that Ctrl-C raises.
    """
    with connected(call) as hosts:
        return execute(call, watcher(call.progress), hosts)


def watcher(progress: Callable[[int, float], object] | None) -> Show:
    """What shows a run's events to a user's `progress` function."""

    def show(event: Progress | Notice) -> None:
        if progress and isinstance(event, Progress):
            progress(event.round, event.utility)

    return show


@until_saved()
def execute(call: RunCall, show: Show, hosts: Sequence[Host], trace: Path | None = None) -> Result:
    """trace: the file that gets each message as it is sent, if the options ask for a trace."""
    began = time.perf_counter()
    scenario = example() if call.scenario is None else as_scenario(call.scenario)
    options, in_process = call.part(Settings), Launch.among(call.given).in_process
    if not in_process and "join_deadline" not in options:
        # Children have only to start Python, so one that hangs is given up on soon.
        patience = Settings.of({"deadline": call.deadline}).deadline
        options["join_deadline"] = patience + 5 + scenario.stations
    caveats: list[Caveat] = []
    job, rows, custom = prepare(scenario, call.algorithm, call.start, options, caveats)
    checkpoints: dict[int, bytes] = {}
    placement = Placement(job, hosts)
    with monitored(call.monitor, job, show, scenario) as hooks:
        earlier = set_aside(trace) if trace else None  # until this run has finished
        log = start_log(trace)
        if trace and earlier:
            with contextlib.suppress(OSError):  # the disk has no modes
                trace.chmod(earlier.stat().st_mode)
        if in_process:
            machine = MemoryNetwork(job, rows, custom, hooks.show, log, hooks.watch).run()
        else:
            machine, checkpoints = launch(job, rows, custom, placement, hooks, log)
        if machine.record:  # before the monitor's last snapshot, as it may change the rates
            machine.record = recover_lost_beams(machine.record, scenario, rows, checkpoints)
        wall_s = time.perf_counter() - began
    result = None
    if machine.record:
        driver, cores = ("memory", None) if in_process else ("processes", placement.cores)
        names = list(machine.host_names.values()) or None
        result = summarise(
            machine.record, driver, cores=cores, hosts=names, wall_s=wall_s, caveats=caveats
        )
    if earlier and machine.ending:
        show(Notice(f"the earlier {trace} is now {earlier}"))
    elif earlier:
        earlier.unlink()
    return result_or_raise(machine, result)


def prepare(
    scenario: Scenario,
    algorithm: Algorithm,
    start: object,
    options: Mapping[str, object],
    caveats: list[Caveat] | None = None,
) -> tuple[Job, list[StationRow], type[Method] | None]:
    """The public job, each station's private row, and the user's class if there is one.

    Everything that can be found wrong before a process starts is found here. What looked wrong in
    the start is added to `caveats`.
    """
    name, custom = resolve(algorithm)
    settings = Settings.of({**options, "algorithm": name, "warm_start": start is not None})
    _refuse_if_too_large(scenario, settings)
    shared_slots(scenario.stations, scenario.network.most_users, settings.slots)
    job = job_of(scenario, settings)
    SOLVERS[settings.solver].require()
    if custom:
        schedule = made_in_time(job, lambda: schedule_of(job, method_for(job, custom)))
        if layers := schedule.layers:  # no tolerance may cut a trained network short
            settings = replace(
                job.settings, tolerance=0, max_rounds=min(layers, settings.max_rounds)
            )
            job = replace(job, settings=settings, layers=int(layers))
        job = replace(job, own_aim=bool(schedule.aim))
    if start is None:
        return job, [scenario.row(k) for k in range(scenario.stations)], custom
    rows = rows_with_start(scenario, start, job.method, [] if caveats is None else caveats)
    return job, rows, custom


def _refuse_if_too_large(scenario: Scenario, settings: Settings) -> None:
    """A method that is not sparse works on every link, whether or not it is listed."""
    size = (scenario.stations, scenario.users, scenario.link_Q.shape[-1])
    if not entry_of(settings.algorithm).sparse and not fits_dense(*size):
        fitting = [name for name, entry in METHODS.items() if entry.sparse]
        raise InputError(
            f"{class_name(settings.algorithm)} works on every link, listed or not, and "
            f"{scenario.stations:,} stations are too many for that. Use "
            f"{spelt('algorithm', 'hub')}, or another method that needs only the listed links: "
            f"{', '.join(fitting)}."
        )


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


def result_or_raise(machine: Coordinator, result: Result | None) -> Result:
    """The result of a run that finished, or else the exception that says why it did not."""
    ending = machine.ending
    if ending is None:
        assert result is not None
        return result
    if ending.cause is Stop.INTERRUPTED:
        raise Interrupted(result)
    if ending.bad_input:
        raise InputError(ending.reason)
    raise RunError(ending.reason, result)
