"""`cobeam.sweep`: from a study to its saved results."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any

from cobeam.running.cores import usable_cores
from cobeam.running.run import Algorithm
from cobeam.studies import cluster, matlab
from cobeam.studies.own_methods import named_methods
from cobeam.studies.results import Sweep, write_tables
from cobeam.studies.store import Store
from cobeam.studies.study import read_study
from cobeam.studies.tasks import Task, perform
from cobeam.studies.workload import Workload
from cobeam_base import values
from cobeam_base.errors import InputError, require
from scenarios.importing.readers.files import keeping_open

Folder = str | os.PathLike[str]
Progress = Callable[[int, int], None]


def sweep(
    study: Folder | Mapping[str, Any],
    out: Folder,
    *,
    algorithms: Sequence[Algorithm] = (),
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    export_draws: Folder | None = None,
    beams: Mapping[str, Folder] | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run a study, a .toml file or a dict of its keys, into the folder `out`; or finish it there.

    algorithms: more methods: built-in names, "file.py:Name", or subclasses of `cobeam.Method`.
    draws: overrules the study's number of draws.
    workers: processes on this machine, by default one a core. With 1, all runs in this process.
    scheduler: the address of a Dask scheduler that you trust, in place of local workers.
    export_draws: a folder for the draws as .mat files.
    beams: folders of beams made from those files, by the name that each method should have.
    progress: called with the number of runs done and their total.
    """
    work = workload_of(study, algorithms, draws)
    return execute(work, out, workers, scheduler, export_draws, beams or {}, progress)


def workload_of(
    study: Folder | Mapping[str, Any], algorithms: Sequence[Algorithm], draws: int | None
) -> Workload:
    require("pandas", "sweep")
    one = isinstance(algorithms, str | type)
    names, codes = named_methods([algorithms] if one else algorithms)  # type: ignore[list-item]
    return Workload(read_study(study, names, draws), codes)


@keeping_open()
def execute(
    work: Workload,
    out: Folder,
    workers: int | None,
    scheduler: str | None,
    export_draws: Folder | None,
    beams: Mapping[str, Folder],
    progress: Progress | None,
) -> Sweep:
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine, and --scheduler for a cluster. Drop one.")
    workers = usable_cores() if workers is None else values.whole("workers", workers, 1, 1024)
    scores = {name: matlab.score_beams(work, name, folder) for name, folder in beams.items()}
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
    sizes = dict(work.parts())
    saved = {part for part, draws in sizes.items() if store.holds(part, draws)}
    store.keep_only(saved)
    done, total = sum(sizes[part] for part in saved), sum(sizes.values())
    progress(done, total)
    if done == total:
        return
    workers = min(workers, len(sizes) - len(saved))
    with contextlib.closing(_answers(work.tasks(saved), workers, scheduler)) as answers:
        for task, data in answers:
            store.save(task.part, data)
            done += len(task.draws)
            progress(done, total)


def _answers(
    tasks: Iterator[Task], workers: int, scheduler: str | None
) -> Generator[tuple[Task, bytes], None, None]:
    if scheduler is not None:
        yield from cluster.on_cluster(tasks, scheduler)
    elif workers > 1:
        yield from cluster.on_this_machine(tasks, workers)
    else:
        yield from ((task, perform(task)) for task in tasks)
