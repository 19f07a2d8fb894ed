"""A study's draws as arrays or .mat files, and the beams made from them as one more method.

For grid point P, `draws-P.mat` has the scenario's arrays, the utility's `beta`, the `point`, a
`tag` and `draws_format`, which is 2 if it needs `serving` (from 0), `rest` or `mean`. `Q` is dense,
and is the estimate if the study has `samples`. Any array that differs between draws has a last axis
of draws. Excess power or NaN in the beams that come back fails a draw.
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobeam.checking.given import array_shape
from cobeam.checking.scoring import evaluate
from cobeam.results.result import Result
from cobeam.studies.draws import Networks
from cobeam.studies.selection import Selection
from cobeam.studies.store import Label, Row, Writer, digest
from cobeam.studies.study import DEFAULT_DRAWS, Folder, Point, Source, knowledge_in, read_study
from cobeam.studies.tasks import Workload, answers_of
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from protocol.settings import Settings
from scenarios import formats
from scenarios.importing.beams import read_array
from scenarios.limits import check_array_size
from scenarios.outputs import check_output
from scenarios.readers.files import keeping_open, open_file
from scenarios.scenario import Scenario


class StackedDraws(NamedTuple):
    """The arrays of D scenarios, each with a leading axis of draws. A bad drop's Q is NaN."""

    Q: np.ndarray
    """(D, K, J, Nt, Nt), as methods see it: an estimate, if the study has `samples`."""
    true_Q: np.ndarray
    mean: np.ndarray
    """(D, K, J, Nt): the direct rays in `Q`, or zeros."""
    noise: np.ndarray
    power: np.ndarray
    outage: np.ndarray
    weights: np.ndarray
    antennas: np.ndarray
    per_antenna: np.ndarray
    serving: np.ndarray
    rest: np.ndarray


BeamMaker = Callable[[StackedDraws], object]
_VECTORS = StackedDraws._fields[3:]


@keeping_open()
def stack_draws(
    study: Source,
    at: Mapping[str, Label] | None = None,
    *,
    draws: int | None = None,
    seed: int | None = None,
    scenarios: Networks | None = None,
) -> StackedDraws:
    """The networks that a sweep of this study has at one grid point, to train a method on.

    at: the value of each axis that has several, as in {"snr_db": 10}.
    draws, seed: overrule the study's. Train with another seed than you test with.
    scenarios: as in `cobeam.sweep`.
    """
    read = read_study(study, (), scenarios, draws=draws, seed=seed)
    every = {axis: [one.labels[n] for one in read.points] for n, axis in enumerate(read.axes)}
    levels = Selection.of([], {axis: list(set(every[axis])) for axis in every}, panel=at).levels
    if several := [axis for axis, kept in levels.items() if len(kept) > 1]:
        raise InputError(f"the study has several values of {several[0]}. Choose one in `at`.")
    point = next(one for one in read.points if one.labels == [kept for (kept,) in levels.values()])
    drops = point.source.drops
    count = read.settings["draws"] or drops or DEFAULT_DRAWS
    return _stacked(point, min(count, drops or count))


def _stacked(at: Point, draws: int) -> StackedDraws:
    source, knowledge = at.source, knowledge_in(at.shared)
    sample, size = source.sample, source.sample.link_Q.shape[-1]
    shape = (draws, sample.stations, sample.users, size, size)
    check_array_size("the Q of all draws", shape)
    Q, mean = np.full(shape, np.nan, complex), np.zeros(shape[:-1], complex)
    true_Q = Q.copy() if knowledge.samples else Q
    vectors = {name: np.tile(getattr(sample, name), (draws, 1)) for name in _VECTORS}
    for draw in range(draws):
        if isinstance(truth := source.attempt(draw), Scenario) and truth.Q.shape == shape[1:]:
            seen = knowledge.seen(truth, source.seed, draw)
            Q[draw], true_Q[draw] = seen.Q, truth.Q
            mean[draw] = 0 if seen.mean is None else seen.mean
            for name, stacked in vectors.items():
                stacked[draw] = getattr(truth, name)
    return StackedDraws(Q, true_Q, mean, **vectors)


def export_draws(work: Workload, folder: Folder) -> None:
    """Write draws-P.mat for each grid point P."""
    for point, at in enumerate(work.study.points):
        arrays = _exported(_stacked(at, work.draws))
        arrays["beta"] = Settings(**at.rating).beta
        arrays["point"] = json.dumps(dict(zip(work.study.axes, at.labels, strict=True)))
        arrays["tag"] = _tag(at, work.draws)
        path = check_output(Path(folder, f"draws-{point}.mat"), "file of draws")
        write_atomic(path, formats.encode(arrays, ".mat"), private=True)


def _exported(stacked: StackedDraws) -> dict[str, Any]:
    """The arrays that say something. The draw is the last axis of those that may vary by it."""
    is_one_to_one = np.array_equal(stacked.serving, np.indices(stacked.power.shape)[1])
    idle = [name for name in ("mean", "rest", "per_antenna") if not getattr(stacked, name).any()]
    idle += ["true_Q", "serving"] if is_one_to_one else ["true_Q"]
    arrays: dict[str, Any] = {"draws_format": 1.0}
    for name in (name for name in stacked._fields if name not in idle):
        array = getattr(stacked, name)
        array = array if np.iscomplexobj(array) else array.astype(float)
        varies = name in ("Q", "mean", "rest", "serving") or (array != array[0]).any()
        arrays[name] = np.moveaxis(array, 0, -1) if varies else array[0]
        if varies and name != "Q":
            arrays["draws_format"] = 2.0
    return arrays


def score_beams(work: Workload, name: str, made: Folder | BeamMaker) -> list[list[Row]]:
    """Score the beams of each grid point, by the rules of `cobeam.evaluate`."""
    if not isinstance(name, str) or not name.strip() or name in work.manifest.methods:
        raise InputError(f"the beams need a name that no algorithm of the study has, not {name!r}.")
    return [_scored(work, point, made) for point in range(len(work.study.points))]


def _scored(work: Workload, point: int, made: Folder | BeamMaker) -> list[Row]:
    at = work.study.points[point]
    source, scoring = at.source, work.scoring(at, {})
    if callable(made):
        beams = np.asarray(made(_stacked(at, work.draws)))
        if beams.shape != (wanted := (work.draws, *array_shape(source.sample))):
            raise InputError(
                f"a function of beams must give the shape {wanted}, not {beams.shape}."
            )
    elif isinstance(made, str | os.PathLike):
        beams = np.moveaxis(_read_beams(Path(made), point, at, work.draws), -1, 0)
    else:
        raise InputError("each entry of beams must be a function of the draws, or a folder.")

    def score(draws: range) -> list[Result]:
        seen = scoring.seen(source.scenario(draws[0]), draws[0])
        return [evaluate(seen, beams[draws[0]], **at.rating)]

    answers = enumerate(answers_of(range(work.draws), score, together=False))
    return [scoring.row(draw, answer, source.scenario) for draw, answer in answers]


def add_method(store: Writer, name: str, scores: list[list[Row]]) -> None:
    """Beams that come under an earlier name take its place."""
    imported = list(dict.fromkeys([*store.manifest.imported, name]))
    for point, rows in enumerate(scores):
        store.save(point, name, rows)
    store.save_manifest(replace(store.manifest, imported=imported))


def _tag(at: Point, draws: int) -> float:
    """A whole number, exact as a double, that stands for this point's draws."""
    source, knowledge = at.source, knowledge_in(at.shared)
    parts: list[object] = [source.sample.digest, source.identity(), draws]
    parts += [asdict(knowledge)] if knowledge.samples else []
    return float(int(digest(parts)[:12], 16))


def _read_beams(folder: Path, point: int, at: Point, draws: int) -> np.ndarray:
    paths = [folder / f"beams-{point}{suffix}" for suffix in (".mat", ".npz")]
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        raise InputError(f"{paths[0]} is missing. Save the beams for draws-{point}.mat there.")
    beams = read_array(path, "beams")
    wanted = (*array_shape(at.source.sample), draws)
    shape = beams.shape + (1,) * (3 - beams.ndim)  # MATLAB drops last axes of length 1
    if shape != wanted or beams.dtype.kind not in "iufc":
        raise InputError(
            f"{path}: beams must be numbers of shape {wanted}, for station (or user, where a "
            f"station has several), antenna and draw, not {beams.shape}."
        )
    if "tag" in open_file(path) and not _is_ours(path, folder / f"draws-{point}.mat", at, draws):
        raise InputError(f"{path} was made from other draws. Export the draws of this study again.")
    return beams.reshape(wanted)


def _is_ours(beams: Path, exported: Path, at: Point, draws: int) -> bool:
    """Another processor rounds the draws differently, and so gives them another tag."""
    tag = read_array(beams, "tag").ravel().tolist()
    if tag == [_tag(at, draws)]:
        return True
    if not exported.is_file() or read_array(exported, "tag").ravel().tolist() != tag:
        return False
    ours = _exported(_stacked(at, draws))
    has_same_arrays = ours.keys() == open_file(exported).keys() - {"beta", "point", "tag"}
    return has_same_arrays and all(_agree(read_array(exported, name), ours[name]) for name in ours)


def _agree(theirs: np.ndarray, ours: np.ndarray) -> bool:
    """Whether two arrays are equal but for rounding, of which samples take the square root."""
    theirs, ours, rounding = np.ravel(theirs), np.ravel(ours), 1e-6 * np.nanmax(np.abs(ours))
    return theirs.size == ours.size and np.allclose(theirs, ours, 0, rounding, equal_nan=True)
