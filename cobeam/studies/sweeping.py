"""`cobeam.sweep`: from a study to its saved results."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence

from cobeam.running.cores import usable_cores
from cobeam.running.run import Algorithm
from cobeam.studies import cluster, matlab
from cobeam.studies.results import Sweep, write_tables
from cobeam.studies.store import Store
from cobeam.studies.study import Folder, Source
from cobeam.studies.tasks import perform
from cobeam.studies.workload import Workload
from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.readers.files import keeping_open

_MOST_WARNINGS = 5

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
    warn: Callable[[str], None] = lambda _: None,
) -> Sweep:
    """Run a study, a .toml file or a dict of its keys, into the folder `out`; or finish it there.

    algorithms: more methods: built-in names, "file.py:Name", or subclasses of `cobeam.Method`.
    draws: overrules the study's number of draws.
    workers: processes on this machine, by default one a core. With 1, all runs in this process.
    scheduler: the address of a Dask scheduler that you trust, in place of local workers.
    export_draws: a folder for the draws as .mat files.
    beams: folders of beams made from those files, by the name that each method should have.
    progress: called with the number of runs done and their total.
    warn: called with anything that looks wrong while the sweep runs.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine, and --scheduler for a cluster. Drop one.")
    workers = usable_cores() if workers is None else values.whole("workers", workers, 1, 1024)
    work = Workload(study, algorithms, draws)
    for text in work.warnings[:_MOST_WARNINGS]:
        warn(text)
    scores = {
        name: matlab.score_beams(work, name, folder) for name, folder in (beams or {}).items()
    }
    store = Store.begin(out, work.manifest)
    if export_draws is not None:
        matlab.export_draws(work, export_draws)
    for name, records in scores.items():
        matlab.add_method(store, name, records)
    _run_missing(work, store, workers, scheduler, progress or (lambda *_: None))
    write_tables(store)
    return Sweep(store)


def _run_missing(
    work: Workload, store: Store, workers: int, scheduler: str | None, progress: Progress
) -> None:
    cases = [(case.point, case.method) for each in work.cases.values() for case in each]
    held = {case: store.held(*case) for case in cases}
    done, total = sum(len(part) for each in held.values() for part in each), len(cases) * work.draws
    progress(done, total)
    tasks = work.tasks(held)
    if not (first := list(itertools.islice(tasks, workers))):  # no more workers than tasks
        return
    tasks = itertools.chain(first, tasks)
    if scheduler is not None:
        answers = cluster.on_cluster(tasks, scheduler)
    elif len(first) > 1:
        answers = cluster.on_this_machine(tasks, len(first))
    else:
        answers = ((task, perform(task)) for task in tasks)
    with contextlib.closing(answers):
        for task, data in answers:
            store.save(task.case.point, task.case.method, task.draws[0], data)
            done += len(task.draws)
            progress(done, total)
