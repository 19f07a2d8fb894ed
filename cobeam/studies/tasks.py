"""A study cut into tasks, and how a worker performs one: a method on a range of draws.

The cuts depend on the study alone, and never on the workers, so any number gives the same rows.
"""

import contextvars
import ctypes
import functools
import json
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from bs_agent.user_methods import pack, unpack
from cobeam.results.result import Result
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import Algorithm, prepare, resolve, run
from cobeam.studies.draws import Drawn, Draws, Stack, solve_stacked
from cobeam.studies.references import REFERENCES, check_reference, reference_rows, settings_of
from cobeam.studies.store import Manifest, Row, digest
from cobeam.studies.study import Source, read_study
from cobeam_base.errors import InputError, RunError, require
from cobeam_base.links import PROFILES
from cobeam_base.version import VERSION
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import entry_of
from cobeam_maths.solvers.registry import SOLVERS
from protocol.settings import OPTIONS, Settings, class_name, is_custom
from scenarios.scenario import Scenario

DEFAULT_DRAWS = 100
BATCH_DRAWS = 500
BATCH_BYTES = 16 << 20  # of covariances; the solvers' working arrays are a few times that
DRIVEN_TURNS = 40  # stations times draws in a task that is solved one draw at a time
POINT_BYTES = 8 << 30  # of one grid point's rows, which its statistics need in memory together
_ROW_BYTES = 1000  # of a row with a short history, beside its rates
SOLVE_COST_MS = 1.0
"""What the simulated clock charges a solve, unless the study says. A measured time would vary."""

_unpacked = functools.lru_cache(maxsize=32)(unpack)


@dataclass(frozen=True)
class Case:
    """One method at one grid point."""

    point: int
    method: str
    """Its name in the study."""
    source: Draws
    options: dict[str, Any]
    """Those of `cobeam.run`, with the algorithm, less any that do not apply to it."""
    batched: bool
    """Many draws go in one array call, with no messages."""
    packed: bytes | None
    """The user's class, if it is their own method."""
    step: int
    """Draws in a task."""


@dataclass(frozen=True)
class Task:
    case: Case
    draws: range
    drawn: Sequence[Drawn] | None
    """The networks themselves, when they come from the user's files."""
    version: str

    def __str__(self) -> str:
        return f"draws {self.draws[0]} to {self.draws[-1]} of {self.case.method}"

    def perform(self) -> list[Row]:
        if self.version != VERSION:
            raise RunError(
                f"a worker has cobeam {VERSION}, and this is {self.version}. "
                "Install the same on all."
            )
        case, source = self.case, self.case.source
        drawn = dict(zip(self.draws, self.drawn or (), strict=False))

        @functools.cache
        def network(draw: int) -> Scenario:
            if isinstance(found := drawn.get(draw) or source.scenario(draw), str):
                raise InputError(found)
            return found

        def solve(draws: range) -> list[Row]:
            if case.options["algorithm"] in REFERENCES:
                return reference_rows(list(map(network, draws)), case.options)
            settings = Settings.of(case.options)
            if not case.batched:
                results = [_run_in_memory(case, draw, network(draw)) for draw in draws]
            elif source.batches_itself:
                Q = source.scaled_batch(draws)
                stack = Stack(source.sample, Q.reshape(len(Q), -1, *Q.shape[-2:]))
                results = stack.results(settings, stack.solve(settings))
            else:
                results = solve_stacked(list(map(network, draws)), settings)
            return list(map(Row.of, results))

        return rows_of(self.draws, solve, together=case.batched)


def rows_of(draws: range, solve: Callable[[range], list[Row]], together: bool) -> list[Row]:
    """A failure is a row too. Among draws solved `together`, halving finds those at fault."""

    def attempt(some: range) -> list[Row]:
        try:
            return solve(some)
        except MemoryError:
            raise
        except Exception as error:  # whatever the numerics or a user's method raise
            if len(some) == 1:
                return [Row.failure(error)]
        return attempt(some[: len(some) // 2]) + attempt(some[len(some) // 2 :])

    rows = attempt(draws) if together else [attempt(range(d, d + 1))[0] for d in draws]
    for draw, row in zip(draws, rows, strict=True):
        row.draw = draw
    return rows


def _run_in_memory(case: Case, draw: int, scenario: Scenario) -> Result:
    chosen, settings = {"solve_cost_ms": SOLVE_COST_MS, **case.options}, Settings.of(case.options)
    if case.packed or _random_links(settings, scenario):
        chosen["seed"] += draw  # or every draw would meet the same luck
    if not case.packed:
        return run(scenario, in_process=True, **chosen)
    chosen["algorithm"] = _unpacked(case.packed)
    return _with_deadline(
        settings.solve_deadline,
        lambda progress: run(scenario, in_process=True, progress=progress, **chosen),
    )


def _random_links(settings: Settings, scenario: Scenario) -> bool:
    profiles = [PROFILES[name] for name in (settings.link, settings.centre_link or "none")]
    return bool(
        settings.jitter_ms or settings.loss or scenario.links or any(p.jitter_ms for p in profiles)
    )


class _Abandoned(BaseException):
    """Raised in the thread of a run that nobody waits for. `except Exception` lets it pass."""


def _with_deadline(limit_s: float, run: Callable[[Callable[..., None]], Result]) -> Result:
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


class Workload:
    """Making one finds all that can be found wrong before the work begins."""

    def __init__(self, study: Source, algorithms: Sequence[Algorithm], draws: int | None):
        require("pandas", "sweep")
        self.classes: dict[str, type[Method]] = {}  # the user's own, by name
        given = [algorithms] if isinstance(algorithms, str | type) else algorithms
        self.study = read_study(study, list(map(self._register, given)), draws)
        self.sources: list[Draws] = []  # by grid point
        self.cases: dict[Draws, list[Case]] = {}  # those that share their draws lie together
        known: dict[str, Draws] = {}
        for number, point in enumerate(self.study.points):
            new = Draws(point.scenario, self.study.folder, self.study.settings["seed"])
            self.sources.append(known.setdefault(json.dumps(point.scenario, sort_keys=True), new))
            cases = self.cases.setdefault(self.sources[-1], [])
            cases += [self._case(number, *method) for method in self.study.methods]
        self.draws = self._count_draws()
        self.manifest = Manifest(
            study=self.study.settings | {"draws": self.draws},
            axes=self.study.axes,
            points=[point.labels for point in self.study.points],
            methods=[label for label, _ in self.study.methods],
            version=VERSION,
            data=digest([source.identity() for source in self.cases]),
            code={name: fingerprint(own)[:16] for name, own in self.classes.items()},
            imported=[],
        )

    @property
    def warnings(self) -> list[str]:
        """What looked wrong in each scenario's first draw."""
        return list(dict.fromkeys(text for one in self.cases for text in one.sample.warnings))

    def tasks(self, saved: Mapping[tuple[int, str], Sequence[range]]) -> Iterator[Task]:
        """Those for the draws not `saved`, made as they are asked for, so memory does not grow."""
        for source, cases in self.cases.items():
            for block in _cut(range(self.draws), _batch_size(source.sample)):
                read = functools.cache(source.attempt)  # all methods share one reading
                for case in cases:
                    for gap in _gaps(block, saved[case.point, case.method]):
                        for draws in _cut(gap, case.step):
                            drawn = list(map(read, draws)) if source.reads_files else None
                            yield Task(case, draws, drawn, VERSION)

    def _register(self, algorithm: Algorithm) -> str:
        """The name of an algorithm that the user gave. A class of their own is noted."""
        name, own = resolve(algorithm)
        if own and fingerprint(self.classes.setdefault(class_name(name), own)) != fingerprint(own):
            raise InputError(f"two methods are named {own.__name__}. Rename one of the classes.")
        return name

    def _case(self, point: int, method: str, own: dict[str, Any]) -> Case:
        at, source = self.study.points[point], self.sources[point]
        options, algorithm = at.options(own), own["algorithm"]
        sample, settings = source.sample, settings_of(options)
        # A study is data, so what it says of a file is never acted on: only the class's name is.
        custom = self.classes.get(class_name(algorithm)) if is_custom(algorithm) else None
        if is_custom(algorithm) and not custom:
            raise InputError(
                f"the study names the method {algorithm}, and code is loaded only when you ask for "
                f"it. If you trust its file, add --algorithm FILE.py:{class_name(algorithm)}, or "
                "in Python pass the class in algorithms=[...]."
            )
        if algorithm in REFERENCES:
            check_reference(sample, options)
        else:
            prepare(sample, custom or algorithm, None, options)
        # A time limit on the user's method must not slow the built-in ones beside it.
        given = (at.shared | own).keys() & OPTIONS.keys() - {"solve_deadline"}
        driven = (
            custom
            or self.study.settings["count_traffic"]
            or any(OPTIONS[key].needs_messages for key in given)
            or sample.links
            or (sample.antennas != sample.link_Q.shape[-1]).any()
        )
        batched = algorithm == "exhaustive" if algorithm in REFERENCES else not driven
        if SOLVERS[settings.solver].conic:
            step = 1
        elif batched:  # a method that is not sparse fills in every link
            dense = not entry_of(settings.algorithm).sparse
            step = _batch_size(sample, sample.stations**2 if dense else 0)
        else:
            step = max(1, DRIVEN_TURNS // sample.stations)
        return Case(point, method, source, options, batched, pack(custom) if custom else None, step)

    def _count_draws(self) -> int:
        wanted = self.study.settings["draws"]
        limits = [source.drops for source in self.cases if source.drops]
        if limits and wanted and wanted > min(limits):
            raise InputError(
                f"the study asks for {wanted} draws, but its data holds {min(limits)} drop(s). "
                "Lower draws, or leave it out to use every drop."
            )
        users = max(source.sample.users for source in self.cases)
        most = POINT_BYTES // ((_ROW_BYTES + 8 * users) * len(self.study.methods))
        if wanted and wanted > most:
            raise InputError(
                f"the results of {wanted:,} draws would not fit in memory. Lower draws to "
                f"{most:,} or fewer, or run several studies with different seeds."
            )
        return wanted or min(limits, default=DEFAULT_DRAWS)


def _batch_size(sample: Scenario, least_links: int = 0) -> int:
    draw_bytes = max(len(sample.link_Q), least_links) * sample.link_Q[0].nbytes
    return max(1, min(BATCH_DRAWS, BATCH_BYTES // draw_bytes))


def _cut(draws: range, step: int) -> Iterator[range]:
    return (draws[at : at + step] for at in range(0, len(draws), step))


def _gaps(block: range, saved: Sequence[range]) -> Iterator[range]:
    """What the sorted ranges `saved` leave of a block."""
    first = block.start
    for part in saved:
        if part.stop > first and part.start < block.stop:
            yield range(first, part.start)
            first = part.stop
    yield range(first, block.stop)
