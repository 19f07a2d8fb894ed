"""`cobeam.sweep`: from a study to its saved results."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from cobeam.running.children import usable_cores
from cobeam.running.run import Algorithm
from cobeam.studies import matlab
from cobeam.studies.results import Sweep, write_tables
from cobeam.studies.store import writing
from cobeam.studies.study import Folder, Source
from cobeam.studies.tasks import Task, Workload
from cobeam.studies.workers import Answers, Warn, WorkerOptions, on_cluster, on_this_machine
from cobeam_base.version import VERSION
from scenarios.readers.files import keeping_open

_MOST_WARNINGS = 5
QUIET_S = 120.0
"""How long a sweep with a user's method may finish nothing, before it says so."""

Progress = Callable[[int, int], None]


@keeping_open()
def sweep(
    study: Source,
    out: Folder,
    *,
    algorithms: Sequence[Algorithm] = (),
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    export_draws: Folder | None = None,
    beams: Mapping[str, Folder] | None = None,
    progress: Progress | None = None,
    wait_for_workers: float = WorkerOptions.wait_for_workers,
    warn: Warn = lambda _: None,
) -> Sweep:
    """Run a study, a .toml file or a dict of its keys, into the folder `out`, or go on there.

    algorithms: more methods: built-in names, "file.py:Name", or subclasses of `cobeam.Method`.
    draws: overrules the study's number of draws. A folder keeps those that it has.
    workers: processes on this machine, by default one a core. With 1, all runs in this process.
    scheduler: the address of a Dask scheduler that you trust, in place of local workers.
    export_draws: a folder for the draws as .mat files.
    beams: folders of beams made from those files, by the name that each method should have.
    progress: called with the number of runs done and their total.
    wait_for_workers: seconds to wait while a cluster has no worker, as in a batch queue.
    warn: called with anything that looks wrong while the sweep runs.
    """
    where = WorkerOptions(workers, scheduler, wait_for_workers)
    work = Workload(study, algorithms, draws)
    for text in work.warnings[:_MOST_WARNINGS]:
        warn(text)
    scores = {
        name: matlab.score_beams(work, name, folder) for name, folder in (beams or {}).items()
    }
    with writing(Path(out), work.manifest) as store:
        if store.manifest.version != VERSION:
            warn(f"{out} was begun by cobeam {store.manifest.version}. Its saved runs are kept.")
        if export_draws is not None:
            matlab.export_draws(work, export_draws)
        for name, by_point in scores.items():
            matlab.add_method(store, name, by_point)
        cases = [(case.point, case.method) for each in work.cases.values() for case in each]
        saved = {case: store.saved_draws(*case) for case in cases}
        done = sum(len(part) for each in saved.values() for part in each)
        total, progress = len(cases) * work.draws, progress or (lambda *_: None)
        progress(done, total)
        answers = _answers(work.tasks(saved), where, bool(work.classes), warn)
        if work.classes:
            answers = _watched(answers, warn)
        with contextlib.closing(answers):
            for task, rows in answers:
                store.save(task.case.point, task.case.method, rows)
                done += len(rows)
                progress(done, total)
        return write_tables(store)


def _answers(tasks: Iterator[Task], where: WorkerOptions, may_crash: bool, warn: Warn) -> Answers:
    workers = where.workers or usable_cores()
    first = list(itertools.islice(tasks, workers))  # no more workers than tasks
    tasks = itertools.chain(first, tasks)
    if first and where.scheduler is not None:
        yield from on_cluster(tasks, where.scheduler, where.wait_for_workers, warn)
    elif len(first) > 1 or (first and may_crash and workers > 1):
        yield from on_this_machine(tasks, len(first), warn)
    else:
        yield from ((task, task.perform()) for task in tasks)


def _watched(answers: Answers, warn: Warn) -> Answers:
    """Say when nothing finishes, as the default time limit is an hour for each draw."""
    text = (
        f"nothing has finished for {QUIET_S:g} s. If your method can hang, set solve_deadline "
        "under [run]: a draw fails when a round takes that many seconds."
    )
    with contextlib.closing(answers):
        while True:
            timer = threading.Timer(QUIET_S, warn, [text])
            timer.start()
            try:
                answer = next(answers, None)
            finally:
                timer.cancel()
            if answer is None:
                return
            yield answer
