"""A study cut into tasks, and how a worker performs one: a method on a range of draws.

The cuts depend on the study alone, and never on the workers, so any number gives the same rows.
"""

import functools
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bs_agent.user_methods import Carried, Overdue, parameters_taken, with_deadline
from cobeam.results.result import Result
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import prepare, run
from cobeam.studies import store
from cobeam.studies.draws import Drawn, Draws, Stack, solve_stacked
from cobeam.studies.references import REFERENCES, bound_row, check_reference, searched, settings_of
from cobeam.studies.scoring import Knowledge, OwnMetric, Scoring
from cobeam.studies.store import IMPORTED, Inputs, Manifest, Row, case_name, digest, loose_digest
from cobeam.studies.study import TAKEN_NAMES, Study
from cobeam_base.caveats import BASES
from cobeam_base.errors import InputError, RunError
from cobeam_base.links import PROFILES
from cobeam_base.options import flags_are_typed, options_of, spelling
from cobeam_base.version import VERSION
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import METHODS, entry_of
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
ROUND_S = 60.0
"""The default `solve_deadline` of a user's method. That of a run would cost an hour a draw."""
PATIENCE = 3
"""After this many draws in a row that hang or end their worker, a method is given up."""
GIVEN_UP = f"not run, as {PATIENCE} draws in a row had hung or ended their worker"


@dataclass(frozen=True)
class Case:
    """One method at one grid point."""

    point: int
    method: str
    """Its name in the study."""
    options: dict[str, Any]
    """Those of `cobeam.run`, with the algorithm, less any that do not apply to it."""
    batched: bool
    """Many draws go in one array call, with no messages."""
    custom: Carried[type[Method]] | None
    scoring: Scoring
    step: int
    """Draws in a task."""


@dataclass(frozen=True)
class Task:
    case: Case
    draws: range
    source: Draws | Mapping[int, Drawn]
    """The networks themselves, when they come from the user's files or code."""
    version: str

    def __str__(self) -> str:
        return f"draws {self.draws[0]} to {self.draws[-1]} of {self.case.method}"

    def perform(self) -> list[Row]:
        if self.version != VERSION:
            raise RunError(
                f"a worker has cobeam {VERSION}, and this is {self.version}. "
                "Install the same on all."
            )
        truth = functools.cache(self._network)
        answers = answers_of(self.draws, lambda some: self._solve(some, truth), self.case.batched)
        return [
            self.case.scoring.row(*pair, truth) for pair in zip(self.draws, answers, strict=True)
        ]

    def not_run(self, why: str) -> list[Row]:
        return [Row.failure(why, draw, retry=True) for draw in self.draws]

    def _network(self, draw: int) -> Scenario:
        found = self.source.scenario(draw) if isinstance(self.source, Draws) else self.source[draw]
        if isinstance(found, str):
            raise InputError(found)
        return found

    def _solve(self, draws: range, truth: Callable[[int], Scenario]) -> Sequence[Result | Row]:
        case, source, algorithm = self.case, self.source, self.case.options["algorithm"]
        if algorithm in REFERENCES and algorithm != "exhaustive":
            return [bound_row(truth(draw), case.options) for draw in draws]
        settings = settings_of(case.options)
        is_plain = case.batched and algorithm in METHODS and not case.scoring.knowledge.samples
        if is_plain and isinstance(source, Draws) and source.batches_itself:
            Q, like = source.scaled_batch(draws), source.sample
            power = np.tile(like.power, (len(Q), 1))
            stack = Stack(like, Q.reshape(len(Q), -1, *Q.shape[-2:]), power)
            return stack.results(settings, stack.solve(settings))
        seen = [case.scoring.seen(truth(draw), draw) for draw in draws]
        if algorithm == "exhaustive":
            return searched(seen, case.options)
        if case.batched and not any(map(_needs_messages, seen)):
            return solve_stacked(seen, settings)
        return [_run_in_memory(case, *pair) for pair in zip(draws, seen, strict=True)]


def answers_of(
    draws: range, solve: Callable[[range], Sequence[Result | Row]], together: bool
) -> list[Result | Row]:
    """A failure is a row. Among draws solved `together`, halving finds those at fault."""

    def attempt(some: range) -> list[Result | Row]:
        try:
            return list(solve(some))
        except MemoryError:
            raise
        except Exception as error:  # whatever the numerics or a user's method raise
            if len(some) == 1:
                return [Row.failure(error, retry=isinstance(error, Overdue))]
        return attempt(some[: len(some) // 2]) + attempt(some[len(some) // 2 :])

    if together:
        return attempt(draws)
    answers: list[Result | Row] = []
    for draw in draws:
        hung = sum(isinstance(one, Row) and one.retry for one in answers[-PATIENCE:])
        given_up = [Row.failure(GIVEN_UP, retry=True)]
        answers += given_up if hung == PATIENCE else attempt(range(draw, draw + 1))
    return answers


def _needs_messages(scenario: Scenario) -> bool:
    return bool(scenario.links or (scenario.antennas != scenario.link_Q.shape[-1]).any())


def _run_in_memory(case: Case, draw: int, scenario: Scenario) -> Result:
    chosen, settings = {"solve_cost_ms": SOLVE_COST_MS, **case.options}, Settings.of(case.options)
    if case.custom or _random_links(settings, scenario):
        chosen["seed"] += draw  # or every draw would meet the same luck
    if not case.custom:
        return run(scenario, in_process=True, **chosen)
    chosen["algorithm"] = case.custom.here()
    limit_s = case.options.get("solve_deadline", ROUND_S)
    return with_deadline(
        lambda progress: run(scenario, in_process=True, progress=progress, **chosen),
        limit_s,
        f"no round ended within {limit_s:g} s. If the method is slow and not hung, raise "
        "solve_deadline under [run], and sweep again.",
    )


def _random_links(settings: Settings, scenario: Scenario) -> bool:
    profiles = [PROFILES[name] for name in (settings.link, settings.centre_link or "none")]
    return bool(
        settings.jitter_ms or settings.loss or scenario.links or any(p.jitter_ms for p in profiles)
    )


class Workload:
    """Making one finds all that can be found wrong before the work begins."""

    def __init__(self, study: Study, metrics: Mapping[str, OwnMetric]):
        self.study = study
        _check_metrics(metrics, study.axes)
        self._metrics = {name: Carried(metric) for name, metric in metrics.items()}
        self._classes = {name: Carried(own) for name, own in study.classes.items()}
        self._own_aims: set[str] = set()
        self._used: set[str] = set()  # the shared parameters that some method takes
        self.sources: list[Draws] = []  # by grid point
        self.cases: dict[Draws, list[Case]] = {}  # those that share their draws lie together
        known: dict[str, Draws] = {}
        for number, point in enumerate(study.points):
            key = json.dumps(point.scenario, sort_keys=True)
            self.sources.append(known.setdefault(key, study.source(point)))
            cases = self.cases.setdefault(self.sources[-1], [])
            cases += [self._case(number, *method) for method in study.methods]
        given = {name for point in study.points for name in point.shared.get("parameters", ())}
        if study.classes and (unused := given - self._used):
            raise InputError(f"no method here takes the parameter {min(unused)}. Check its name.")
        tables = [one.shared for one in study.points] + [own for _, own in study.methods]
        if {key for one in tables for key in one} & {"estimate", "samples"} == {"estimate"}:
            raise InputError("estimate needs samples, under [run] or [grid]. Add that key.")
        self.draws = self._count_draws()
        code = {name: fingerprint(own)[:16] for name, own in study.classes.items()}
        samples = [source.sample for source in self.cases]
        limits = [float(source.sample.power.sum()) for source in self.sources]
        self.manifest = Manifest(
            study=study.settings | {"draws": self.draws},
            axes=study.axes,
            points=[point.labels for point in study.points],
            methods=[label for label, _ in study.methods],
            version=VERSION,
            code=code,
            imported=[],
            inputs=dict(self._inputs(code)),
            metrics=list(metrics),
            own_aims=sorted(self._own_aims),
            basis=max((one.basis for one in samples), key=list(BASES).index),
            several_users=any(one.network.most_users > 1 for one in samples),
            power_limits=[] if any(one.is_drawn_here for one in self.cases) else limits,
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
                            drawn = {d: read(d) for d in draws if source.is_drawn_here}
                            yield Task(case, draws, drawn or source, VERSION)

    def pack_code(self) -> None:
        """Refuse now what could not be sent to a worker."""
        every: list[Carried] = [*self._classes.values(), *self._metrics.values()]
        for carried in every:
            _ = carried.packed

    def scoring(self, point: int, own: Mapping[str, Any]) -> Scoring:
        """Of a method with the table `own`."""
        given, settings = self.study.points[point].shared | dict(own), self.study.settings
        knowledge = knowledge_in(given)
        on_truth = "samples" in given
        return Scoring(settings["seed"], knowledge, on_truth, self._metrics, settings["keep_beams"])

    def _case(self, point: int, method: str, own: dict[str, Any]) -> Case:
        at, source, algorithm = self.study.points[point], self.sources[point], own["algorithm"]
        options = {k: v for k, v in at.options(own).items() if k not in options_of(Knowledge)}
        sample, settings = source.sample, settings_of(options)
        # A study is data, so what it says of a file is never acted on: only the class's name is.
        custom = self.study.classes.get(class_name(algorithm)) if is_custom(algorithm) else None
        if is_custom(algorithm) and not custom:
            named = class_name(algorithm)
            cure = f"--algorithm FILE.py:{named}" if flags_are_typed() else f"algorithms=[{named}]"
            raise InputError(
                f"the study names the method {named}, and code is loaded only when you ask for it. "
                f"If you trust its file, add {cure}."
            )
        if custom:
            taken = parameters_taken(custom, at.shared.get("parameters", {}))
            options["parameters"] = taken | own.get("parameters", {})
            self._used |= taken.keys()
        if algorithm in REFERENCES:
            check_reference(sample, options)
        elif prepare(sample, custom or algorithm, None, options)[0].own_aim:
            self._own_aims.add(method)
        # A time limit on the user's method must not slow the built-in ones beside it.
        given = (at.shared | own).keys() & OPTIONS.keys() - {"solve_deadline"}
        driven = (
            custom
            or self.study.settings["count_traffic"]
            or any(OPTIONS[key].needs_messages for key in given)
            or _needs_messages(sample)
        )
        batched = algorithm == "exhaustive" if algorithm in REFERENCES else not driven
        if SOLVERS[settings.solver].conic:
            step = 1
        elif batched:  # a method that is not sparse fills in every link
            dense = not entry_of(settings.algorithm).sparse
            step = _batch_size(sample, sample.stations**2 if dense else 0)
        else:
            step = max(1, DRIVEN_TURNS // sample.stations)
        carried = self._classes[class_name(algorithm)] if custom else None
        return Case(point, method, options, batched, carried, self.scoring(point, own), step)

    def _inputs(self, code: Mapping[str, str]) -> Iterator[tuple[str, Inputs]]:
        """Those of each case, and of beams made elsewhere for each grid point, by its name."""
        study, identity = self.study, functools.cache(lambda source: digest(source.identity()))
        metrics = digest({name: fingerprint(one.here()) for name, one in self._metrics.items()})
        of_file = functools.cache(store.file_digest)

        def of(point: int, method: str, scoring: Scoring, *settings: object) -> tuple[str, Inputs]:
            at = study.points[point]
            scored = scoring.seed, asdict(scoring.knowledge), scoring.on_truth, scoring.keep_beams
            found = Inputs(
                loose_digest([at.scenario, scored, settings]),
                identity(self.sources[point]),
                metrics,
            )
            return case_name(study.axes, at.labels, method), found

        for point, at in enumerate(study.points):
            yield of(point, IMPORTED, self.scoring(point, {}), at.rating)
        for case in (case for cases in self.cases.values() for case in cases):
            name = class_name(case.options["algorithm"])
            options = case.options | {"algorithm": name, "solve_deadline": None}
            parameters = options.pop("parameters", {})
            key, inputs = of(case.point, case.method, case.scoring, options, case.batched)
            if case.custom:
                folders = Path(), study.folder, _folder_of(case.custom.here())
                files = [path for one in folders for path in _files_named(parameters, one)]
                named = digest([parameters, sorted(set(filter(None, map(of_file, files))))])
                inputs = inputs._replace(code=code[name], parameters=named)
            yield key, inputs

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


@spelling(flags=False)
def knowledge_in(options: Mapping[str, Any]) -> Knowledge:
    keys = options.keys() & options_of(Knowledge).keys()
    return Knowledge.of({key: options[key] for key in keys if options[key] != "none"})


def _check_metrics(metrics: Mapping[str, OwnMetric], axes: Sequence[str]) -> None:
    """One of the user's may replace a built-in metric that merely follows from a row's rates."""
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise InputError("metrics must be a dict, from a name to a function f(scenario, result).")
    taken = {*TAKEN_NAMES, *dir(Row), *axes, "ci_low", "ci_high"} - {"sum_rate", "jain"}
    for name in metrics:
        if not isinstance(name, str) or name in taken or name.startswith("rate_p"):
            raise InputError(f"a metric cannot be named {name}, as a column is. Rename it.")


def _files_named(plain: object, folder: Path) -> Iterator[Path]:
    """All that a text within a method's parameters may name: a file, or a checkpoint's folder."""
    if isinstance(plain, dict | list):
        for part in plain.values() if isinstance(plain, dict) else plain:
            yield from _files_named(part, folder)
    elif isinstance(plain, str):
        yield (path := folder / os.path.expanduser(plain))
        if os.path.isdir(path) and not folder.resolve().is_relative_to(path.resolve()):
            for root, below, names in os.walk(path):
                if store.MANIFEST in names:  # a sweep's own folder changes as it runs
                    below.clear()
                else:
                    yield from (Path(root, name) for name in names)


def _folder_of(method: type[Method]) -> Path:
    return Path(getattr(sys.modules.get(method.__module__), "__file__", None) or "").parent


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
