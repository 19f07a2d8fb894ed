"""A study cut into tasks. The cuts depend on the study alone, and never on the workers."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from beamforming.solvers.registry import SOLVERS
from bs_agent.portable import pack
from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import Algorithm, prepare
from cobeam.studies.draws import Draws
from cobeam.studies.own_methods import class_for, named_methods
from cobeam.studies.references import REFERENCES
from cobeam.studies.store import Manifest
from cobeam.studies.study import Folder, read_study
from cobeam.studies.tasks import Case, Task, settings_of
from cobeam_base.errors import InputError, require
from cobeam_base.version import VERSION
from protocol.settings import is_custom

DEFAULT_DRAWS = 100
BATCH_DRAWS = 500
BATCH_BYTES = 16 << 20  # of covariances; the solvers' working arrays are a few times that
DRIVEN_TURNS = 40  # stations times draws in a task that is solved one draw at a time


class Workload:
    """Making one finds all that can be found wrong before the work begins."""

    def __init__(
        self, study: Folder | Mapping[str, Any], algorithms: Sequence[Algorithm], draws: int | None
    ):
        require("pandas", "sweep")
        names, self.classes = named_methods(algorithms)
        self.study = read_study(study, names, draws)
        self.sources: list[Draws] = []  # by grid point
        self.cases: dict[Draws, list[Case]] = {}  # those that share their draws lie together
        known: dict[str, Draws] = {}
        for point, (scenario, shared) in enumerate(self.study.settings_by_point()):
            new = Draws(scenario, self.study.folder, self.study.settings["seed"])
            source = known.setdefault(json.dumps(scenario, sort_keys=True), new)
            self.sources.append(source)
            for method, (_, own) in enumerate(self.study.methods):
                case = self._case(point, method, source, shared, own)
                self.cases.setdefault(source, []).append(case)
        self.draws = self._count_draws()
        data = json.dumps([source.identity() for source in self.cases])
        self.manifest = Manifest(
            study=self.study.settings | {"draws": self.draws},
            axes=list(self.study.axes),
            points=self.study.points,
            methods=[label for label, _ in self.study.methods],
            version=VERSION,
            data=hashlib.sha256(data.encode()).hexdigest()[:16],
            code={name: fingerprint(own)[:16] for name, own in self.classes.items()},
            imported=[],
        )

    @property
    def warnings(self) -> list[str]:
        """What looked wrong in each scenario's first draw."""
        return list(dict.fromkeys(text for one in self.cases for text in one.sample.warnings))

    def tasks(self, held: Mapping[tuple[int, int], Sequence[range]]) -> Iterator[Task]:
        """Those for the draws not `held`, made as they are asked for, so memory does not grow."""
        for source, cases in self.cases.items():
            for block in _cut(range(self.draws), _batch_size(source)):
                read = cache(source.attempt)  # all methods share one reading
                for case in cases:
                    for gap in _gaps(block, held[case.point, case.method]):
                        for draws in _cut(gap, case.step):
                            drawn = list(map(read, draws)) if source.reads_files else None
                            yield Task(case, draws, drawn, VERSION)

    def _case(
        self, point: int, method: int, source: Draws, shared: dict[str, Any], own: dict[str, Any]
    ) -> Case:
        options, plain = self.study.options_of(shared, own)
        algorithm, sample, settings = options["algorithm"], source.sample, settings_of(options)
        custom = class_for(algorithm, self.classes) if is_custom(algorithm) else None
        if algorithm in REFERENCES:
            REFERENCES[algorithm].check(sample, settings)
        else:
            prepare(sample, custom or algorithm, None, options)
        uniform = not sample.links and (sample.antennas == sample.Q.shape[-1]).all()
        batched = algorithm in REFERENCES or bool(plain and uniform and not custom)
        step = _batch_size(source) if batched else max(1, DRIVEN_TURNS // sample.stations)
        step = 1 if SOLVERS[settings.solver].conic else step
        return Case(point, method, source, options, batched, custom and pack(custom), step)

    def _count_draws(self) -> int:
        wanted = self.study.settings["draws"]
        limits = [source.drops for source in self.cases if source.drops]
        if limits and wanted and wanted > min(limits):
            raise InputError(
                f"the study asks for {wanted} draws, but its data holds {min(limits)} drop(s). "
                "Lower draws, or leave it out to use every drop."
            )
        return wanted or min(limits, default=DEFAULT_DRAWS)


def _batch_size(source: Draws) -> int:
    return max(1, min(BATCH_DRAWS, BATCH_BYTES // source.sample.Q.nbytes))


def _cut(draws: range, step: int) -> Iterator[range]:
    return (draws[at : at + step] for at in range(0, len(draws), step))


def _gaps(block: range, held: Sequence[range]) -> Iterator[range]:
    """What the sorted ranges `held` leave of a block."""
    first = block.start
    for part in held:
        if part.stop > first and part.start < block.stop:
            yield range(first, part.start)
            first = part.stop
    yield range(first, block.stop)
