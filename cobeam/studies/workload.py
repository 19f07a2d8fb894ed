"""A study cut into tasks. The cuts depend on the study alone, and never on the workers."""

import hashlib
import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache

from cobeam.running.run import prepare
from cobeam.studies import own_methods
from cobeam.studies.draws import Draws
from cobeam.studies.own_methods import Code
from cobeam.studies.store import Manifest, part_name
from cobeam.studies.study import EXHAUSTIVE, Case, Study
from cobeam.studies.tasks import Task, settings_of
from cobeam_base.errors import InputError, require
from cobeam_base.version import VERSION
from protocol.backhaul.links import Backhaul
from protocol.settings import is_custom

DEFAULT_DRAWS = 100
BATCH_DRAWS = 500
BATCH_BYTES = 16 << 20  # of covariances; the solvers' working arrays are a few times that
DRIVEN_TURNS = 40  # stations times draws in a task that is solved one draw at a time


@dataclass(frozen=True)
class _Work:
    case: Case
    batched: bool
    code: Code | None
    step: int  # draws in a task


class Workload:
    """Making one finds all that can be found wrong before the work begins."""

    def __init__(self, study: Study, codes: dict[str, Code]):
        self.study = study
        self.sources: dict[int, Draws] = {}  # by grid point
        self._groups: dict[str, tuple[Draws, list[_Work]]] = {}
        for case in study.cases():
            key = json.dumps(case.scenario, sort_keys=True)
            if key not in self._groups:
                self._groups[key] = Draws(case.scenario, study.folder, study.settings["seed"]), []
            source, works = self._groups[key]
            self.sources[case.point] = source
            works.append(_checked(case, source, codes))
        self.draws = self._count_draws()
        self.manifest = self._manifest(codes)

    @property
    def warnings(self) -> list[str]:
        """What looked wrong in each scenario's first draw."""
        found = (text for source, _ in self._groups.values() for text in source.sample.warnings)
        return list(dict.fromkeys(found))

    def parts(self) -> Iterator[tuple[str, int]]:
        """The name of every task's answer, and its number of draws."""
        return ((part, len(draws)) for part, draws, *_ in self._cuts())

    def tasks(self, done: Collection[str]) -> Iterator[Task]:
        """Made as they are asked for, so that memory does not grow with the draws."""
        held, read = None, None
        for part, draws, work, source, block in self._cuts():
            if part in done:
                continue
            if read is None or held != (id(source), block):  # all methods share one reading
                held, read = (id(source), block), cache(source.attempt)
            drawn = [read(draw) for draw in draws] if source.reads_files else None
            options = work.case.options
            yield Task(part, draws, source, drawn, options, work.batched, work.code, VERSION)

    def _cuts(self) -> Iterator[tuple[str, range, _Work, Draws, range]]:
        for source, works in self._groups.values():
            size = _batch_size(source)
            for begin in range(0, self.draws, size):
                block = range(begin, min(begin + size, self.draws))
                for work in works:
                    for at in range(0, len(block), work.step):
                        draws = block[at : at + work.step]
                        part = part_name(work.case.point, work.case.method, draws[0])
                        yield part, draws, work, source, block

    def _count_draws(self) -> int:
        wanted = self.study.settings["draws"]
        limits = [source.drops for source, _ in self._groups.values() if source.drops]
        if limits and wanted and wanted > min(limits):
            raise InputError(
                f"the study asks for {wanted} draws, but its data holds {min(limits)} drop(s). "
                "Lower draws, or leave it out to use every drop."
            )
        return wanted or min(limits, default=DEFAULT_DRAWS)

    def _manifest(self, codes: dict[str, Code]) -> Manifest:
        settings = self.study.settings | {"draws": self.draws}
        data = [source.identity() for source, _ in self._groups.values()]
        return Manifest(
            study=settings,
            axes=list(self.study.axes),
            points=self.study.points,
            methods=[label for label, _ in self.study.methods],
            version=VERSION,
            data=hashlib.sha256(json.dumps(data).encode()).hexdigest()[:16],
            code={name: code.digest[:16] for name, code in codes.items()},
            imported=[],
        )


def _batch_size(source: Draws) -> int:
    return max(1, min(BATCH_DRAWS, BATCH_BYTES // source.sample.Q.nbytes))


def _checked(case: Case, source: Draws, codes: dict[str, Code]) -> _Work:
    algorithm, sample = case.options["algorithm"], source.sample
    code = own_methods.code_for(algorithm, codes) if is_custom(algorithm) else None
    settings = settings_of(case.options)
    Backhaul(settings, sample.stations, sample.links)
    if code:
        prepare(sample, own_methods.load(code), None, case.options)
    if settings.solver != "fast":
        require("cvxpy", "cvxpy")
    if algorithm == EXHAUSTIVE and sample.stations != 2:
        raise InputError(f"the exhaustive search needs 2 stations, not {sample.stations}.")
    uniform = not sample.links and (sample.antennas == sample.Q.shape[-1]).all()
    batched = algorithm == EXHAUSTIVE or (case.plain and bool(uniform))
    if settings.solver != "fast":
        return _Work(case, batched, code, 1)
    step = _batch_size(source) if batched else max(1, DRIVEN_TURNS // sample.stations)
    return _Work(case, batched, code, step)
