"""A study cut into tasks. The cuts depend on the study alone, and never on the workers."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from bs_agent.portable import pack
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import Algorithm, prepare, resolve
from cobeam.studies.draws import Draws
from cobeam.studies.references import REFERENCES, settings_of
from cobeam.studies.store import Manifest, digest
from cobeam.studies.study import Source, read_study
from cobeam.studies.tasks import Case, Task
from cobeam_base.errors import InputError, require
from cobeam_base.version import VERSION
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import entry_of
from cobeam_maths.solvers.registry import SOLVERS
from protocol.settings import OPTIONS, class_name, is_custom
from scenarios.scenario import Scenario

DEFAULT_DRAWS = 100
BATCH_DRAWS = 500
BATCH_BYTES = 16 << 20  # of covariances; the solvers' working arrays are a few times that
DRIVEN_TURNS = 40  # stations times draws in a task that is solved one draw at a time
POINT_BYTES = 8 << 30  # of one grid point's rows, which its statistics need in memory together
_ROW_BYTES = 1500  # of a row with a short history, beside its rates, while the statistics run


class Workload:
    """Making one finds all that can be found wrong before the work begins."""

    def __init__(self, study: Source, algorithms: Sequence[Algorithm], draws: int | None):
        require("pandas", "sweep")
        self.classes: dict[str, type[Method]] = {}  # the user's own, by name
        given = [algorithms] if isinstance(algorithms, str | type) else algorithms
        self.study = read_study(study, list(map(self._named, given)), draws)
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
                read = cache(source.attempt)  # all methods share one reading
                for case in cases:
                    for gap in _gaps(block, saved[case.point, case.method]):
                        for draws in _cut(gap, case.step):
                            drawn = list(map(read, draws)) if source.reads_files else None
                            yield Task(case, draws, drawn, VERSION)

    def _named(self, algorithm: Algorithm) -> str:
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
            REFERENCES[algorithm].check(sample, options)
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
        batched = REFERENCES[algorithm].batched if algorithm in REFERENCES else not driven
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
        most = POINT_BYTES // ((_ROW_BYTES + 24 * users) * len(self.study.methods))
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
