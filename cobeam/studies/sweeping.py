"""`cobeam.sweep`: from a study to its saved results."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from cobeam.options import Sweeping, WorkerOptions
from cobeam.running.children import usable_cores
from cobeam.running.run import Algorithms
from cobeam.studies import arrays
from cobeam.studies.draws import Networks
from cobeam.studies.results import Sweep, write_tables
from cobeam.studies.scoring import OwnMetric
from cobeam.studies.store import Row, Writer, writing
from cobeam.studies.study import Folder, Source, read_study
from cobeam.studies.tasks import GIVEN_UP, PATIENCE, Task, Workload
from cobeam.studies.workers import Answers, Warn, on_cluster, on_this_machine
from cobeam_base.errors import require
from cobeam_base.options import Call, takes
from cobeam_base.version import VERSION
from scenarios.readers.files import keeping_open

_MOST_WARNINGS = 5

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class SweepCall(Call, WorkerOptions, Sweeping):
    study: Source
    out: Folder
    _: KW_ONLY
    algorithms: Algorithms = ()  # type: ignore[assignment]
    beams: Mapping[str, Folder | arrays.BeamMaker] | None = None  # type: ignore[assignment]
    metrics: Mapping[str, OwnMetric] | None = None
    scenarios: Networks | None = None
    progress: Progress | None = None
    warn: Warn | None = None


@takes(SweepCall)
@keeping_open()
def sweep(call: SweepCall) -> Sweep:
    """Run a study, a .toml file or a dict of its keys, into the folder `out`, or go on there.

    metrics: more columns, by name. Each is `f(scenario, result)`, and gives a number.
    scenarios: networks in place of a model: a list, or a function of a whole-number seed, which
        gets the study's scenario keys as keywords.
    progress: called with the number of runs done and their total.
    warn: called with anything that looks wrong while the sweep runs.

    In Python, `algorithms` may hold subclasses of `cobeam.Method`, and `beams` may hold functions
    from what `cobeam.stack_draws` gives to beams (draws, K, Nt). With one worker, all runs in this
    process.

    Draw d of a grid point is the network for the seed [seed, d]. A data `file` needs a `drop` axis.
    "none" in the grid stands for an option's default. Each class gets the parameters that its
    `__init__` accepts. After three draws in a row outlast `solve_deadline`, a method's other draws
    are failed without being run, and the next sweep in that folder tries them again. A metric or
    a function of networks that outlasts it ends the sweep. A worker that dies, or is frozen for
    60 s, is replaced, and its draws are tried once more. On a cluster, Dask moves a silent worker's
    tasks after its `worker-ttl`. One grid point's rows must fit in 8 GiB.
    """
    where = WorkerOptions.among(call.given)
    out, warn = call.out, call.warn or (lambda _: None)
    require("pandas", "sweep")
    extra = [call.algorithms] if isinstance(call.algorithms, str | type) else call.algorithms
    study = read_study(call.study, extra, call.scenarios, draws=call.draws)
    work = Workload(study, call.metrics or {})
    for text in work.warnings[:_MOST_WARNINGS]:
        warn(text)
    beams = call.beams or {}
    scores = {name: arrays.score_beams(work, name, made) for name, made in beams.items()}
    with writing(Path(out), work.manifest) as store:
        if store.manifest.version != VERSION:
            warn(f"{out} was begun by cobeam {store.manifest.version}. Its saved runs are kept.")
        if call.export_draws is not None:
            arrays.export_draws(work, call.export_draws)
        for name, by_point in scores.items():
            arrays.add_method(store, name, by_point)
        _run_missing(work, store, where, call.progress or (lambda *_: None), warn)
        return write_tables(store)


def _run_missing(
    work: Workload, store: Writer, where: WorkerOptions, progress: Progress, warn: Warn
) -> None:
    missing = {case: store.missing_draws(case.point, case.method) for case in work.cases}
    total = len(work.cases) * work.draws
    done = total - sum(len(gap) for gaps in missing.values() for gap in gaps)
    unanswered = Counter[str]()  # by method: its latest draws in a row that hung or crashed

    def given_up(task: Task) -> list[Row]:
        return task.not_run(GIVEN_UP) if unanswered[task.case.method] >= PATIENCE else []

    def keep(task: Task, rows: list[Row]) -> None:
        nonlocal done
        store.save(task.case.point, task.case.method, rows)
        for row in rows:
            if (count := unanswered[task.case.method]) < PATIENCE:
                unanswered[task.case.method] = count + 1 if row.retry else 0
        done += len(rows)
        progress(done, total)

    def due() -> Iterator[Task]:
        for task in work.tasks(missing):
            if rows := given_up(task):
                keep(task, rows)
            else:
                yield task

    progress(done, total)
    workers, tasks = where.workers or usable_cores(), due()
    first = list(itertools.islice(tasks, workers))  # no more workers than tasks
    apart = len(first) > 1 or (first and work.study.classes and workers > 1)  # a method may crash
    every: Iterator[Task] = itertools.chain(first, tasks)
    answers: Answers = ((task, task.perform()) for task in every)
    if first and where.scheduler is not None:
        work.pack_code()
        answers = on_cluster(every, where.scheduler, where.wait_for_workers, warn)
    elif apart:
        work.pack_code()
        answers = on_this_machine(every, len(first), warn, given_up)
    with contextlib.closing(answers):
        for answer in answers:
            keep(*answer)
