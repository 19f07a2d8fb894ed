"""A study cut into tasks, and how a worker performs one: a method on a range of draws.

The cuts depend on the study alone, and never on the workers, so any number gives the same rows.
"""

import functools
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bs_agent.user_methods import Carried, Overdue, parameters_taken
from cobeam.results.result import Result
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import prepare, run
from cobeam.studies import store
from cobeam.studies.draws import Drawn, Draws, in_time, solve_random, solve_stacked
from cobeam.studies.references import REFERENCES, bound_row, check_reference, searched, settings_of
from cobeam.studies.scoring import Knowledge, OwnMetric, Scoring
from cobeam.studies.store import IMPORTED, Inputs, Manifest, Row, case_name, digest, loose_digest
from cobeam.studies.study import DEFAULT_DRAWS, TAKEN_NAMES, Point, Study, deadline_in, knowledge_in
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

BATCH_DRAWS = 500
BATCH_BYTES = 16 << 20  # of covariances; the solvers' working arrays are a few times that
DRIVEN_TURNS = 40  # stations times draws in a task that is solved one draw at a time
POINT_BYTES = 8 << 30  # of one grid point's rows, which its statistics need in memory together
_ROW_BYTES = 1000  # of a row with a short history, beside its rates
SOLVE_COST_MS = 1.0
"""What the simulated clock charges a solve, unless the study says. A measured time would vary."""
PATIENCE = 3
"""After this many draws in a row that hang or end their worker, a method is given up."""
GIVEN_UP = f"not run, as {PATIENCE} draws in a row had hung or ended their worker"


@dataclass(frozen=True, eq=False)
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
            return solve_random(source, draws, settings)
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
    return in_time(
        lambda progress: run(scenario, in_process=True, progress=progress, **chosen),
        case.scoring.deadline_s,
        "no round ended",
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
        _check_classes(study)
        self._metrics = {name: Carried(metric) for name, metric in metrics.items()}
        self._classes = {name: Carried(own) for name, own in study.classes.items()}
        self._own_aims: set[str] = set()
        self._used: set[str] = set()  # the shared parameters that some method takes
        self._sources = list(dict.fromkeys(point.source for point in study.points))
        self.cases = [
            self._case(point, *method)
            for point in range(len(study.points))
            for method in study.methods
        ]
        given = {name for point in study.points for name in point.shared.get("parameters", ())}
        if study.classes and (unused := given - self._used):
            raise InputError(f"no method here takes the parameter {min(unused)}. Check its name.")
        tables = [one.shared for one in study.points] + [own for _, own in study.methods]
        if {key for one in tables for key in one} & {"estimate", "samples"} == {"estimate"}:
            raise InputError("estimate needs samples, under [run] or [grid]. Add that key.")
        self.draws = self._count_draws()
        code = {name: fingerprint(own)[:16] for name, own in study.classes.items()}
        samples = [source.sample for source in self._sources]
        self.warnings = list(dict.fromkeys(text for one in samples for text in one.warnings))
        """What looked wrong in each scenario's first draw."""
        limits = [float(point.source.sample.power.sum()) for point in study.points]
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
            power_limits=[] if any(one.is_drawn_here for one in self._sources) else limits,
        )

    def tasks(self, missing: Mapping[Case, Sequence[range]]) -> Iterator[Task]:
        """Those for the missing draws, made as they are asked for, so memory does not grow."""
        sharing: dict[Draws, list[Case]] = {source: [] for source in self._sources}
        for case in self.cases:
            sharing[self.study.points[case.point].source].append(case)
        every = range(self.draws)
        for source, cases in sharing.items():
            for block in _cut([every], every, _batch_size(source.sample)):
                read = functools.cache(source.attempt)  # all methods share one reading
                for case in cases:
                    for draws in _cut(missing[case], block, case.step):
                        drawn = {d: read(d) for d in draws if source.is_drawn_here}
                        yield Task(case, draws, drawn or source, VERSION)

    def pack_code(self) -> None:
        """Refuse now what could not be sent to a worker."""
        pickle.dumps([self._classes, self._metrics])

    def scoring(self, at: Point, own: Mapping[str, Any]) -> Scoring:
        """Of a method with the table `own`."""
        given, settings = at.shared | dict(own), self.study.settings
        shown = settings["seed"], knowledge_in(given), "samples" in given
        return Scoring(*shown, self._metrics, settings["keep_beams"], deadline_in(given))

    @spelling(flags=False)
    def _case(self, point: int, method: str, own: dict[str, Any]) -> Case:
        at, algorithm = self.study.points[point], own["algorithm"]
        options = {k: v for k, v in at.options(own).items() if k not in options_of(Knowledge)}
        sample, settings = at.source.sample, settings_of(options)
        custom = self._classes[class_name(algorithm)] if is_custom(algorithm) else None
        if custom:
            taken = parameters_taken(custom.here(), at.shared.get("parameters", {}))
            options["parameters"] = taken | own.get("parameters", {})
            self._used |= taken.keys()
        if algorithm in REFERENCES:
            check_reference(sample, options)
        elif prepare(sample, custom.here() if custom else algorithm, None, options)[0].own_aim:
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
        return Case(point, method, options, batched, custom, self.scoring(at, own), step)

    def _inputs(self, code: Mapping[str, str]) -> Iterator[tuple[str, Inputs]]:
        """Those of each case, and of beams made elsewhere for each grid point, by its name."""
        study, identity = self.study, functools.cache(lambda source: digest(source.identity()))
        metrics = digest({name: fingerprint(one.here()) for name, one in self._metrics.items()})
        of_file = functools.cache(store.file_digest)

        def of(at: Point, method: str, scoring: Scoring, *settings: object) -> tuple[str, Inputs]:
            scored = scoring.seed, asdict(scoring.knowledge), scoring.on_truth, scoring.keep_beams
            chosen = loose_digest([at.source.table, scored, settings])
            found = Inputs(chosen, identity(at.source), metrics)
            return case_name(study.axes, at.labels, method), found

        for at in study.points:
            yield of(at, IMPORTED, self.scoring(at, {}), at.rating)
        for case in self.cases:
            at, name = study.points[case.point], class_name(case.options["algorithm"])
            options = case.options | {"algorithm": name, "solve_deadline": None}
            parameters = options.pop("parameters", {})
            key, inputs = of(at, case.method, case.scoring, options, case.batched)
            if case.custom:
                folders = Path(), study.folder, _folder_of(case.custom.here())
                files = [path for one in folders for path in _files_named(parameters, one)]
                named = digest([parameters, sorted(set(filter(None, map(of_file, files))))])
                inputs = inputs._replace(code=code[name], parameters=named)
            yield key, inputs

    def _count_draws(self) -> int:
        wanted = self.study.settings["draws"]
        limits = [source.drops for source in self._sources if source.drops]
        if limits and wanted and wanted > min(limits):
            raise InputError(
                f"the study asks for {wanted} draws, but its data holds {min(limits)} drop(s). "
                "Lower draws, or leave it out to use every drop."
            )
        users = max(source.sample.users for source in self._sources)
        most = POINT_BYTES // ((_ROW_BYTES + 8 * users) * len(self.study.methods))
        if wanted and wanted > most:
            raise InputError(
                f"the results of {wanted:,} draws would not fit in memory. Lower draws to "
                f"{most:,} or fewer, or run several studies with different seeds."
            )
        return wanted or min(limits, default=DEFAULT_DRAWS)


def _check_classes(study: Study) -> None:
    """A study is data, so what it says of a file is never acted on: only the class's name is."""
    for algorithm in (own["algorithm"] for _, own in study.methods):
        if is_custom(algorithm) and (named := class_name(algorithm)) not in study.classes:
            cure = f"--algorithm FILE.py:{named}" if flags_are_typed() else f"algorithms=[{named}]"
            raise InputError(
                f"the study names the method {named}, and code is loaded only when you ask for it. "
                f"If you trust its file, add {cure}."
            )


def _check_metrics(metrics: Mapping[str, OwnMetric], axes: Sequence[str]) -> None:
    """One of the user's may replace a built-in metric that merely follows from a row's rates."""
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise InputError("metrics must be a dict, from a name to a function f(scenario, result).")
    taken = {*TAKEN_NAMES, *dir(Row), *axes, "ci_low", "ci_high", ""} - {"sum_rate", "jain"}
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


def _cut(spans: Sequence[range], block: range, step: int) -> Iterator[range]:
    """What these spans of draws have within a block, in pieces of at most `step`."""
    for span in spans:
        stop = min(span.stop, block.stop)
        for first in range(max(span.start, block.start), stop, step):
            yield range(first, min(first + step, stop))
