"""A study's draws as .mat files, and the beams made from them as one more method."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.checking.given import array_shape
from cobeam.checking.scoring import evaluate
from cobeam.studies.draws import Draws
from cobeam.studies.store import Row, Writer, digest
from cobeam.studies.study import Folder
from cobeam.studies.tasks import Workload, rows_of
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from protocol.settings import Settings
from scenarios import formats
from scenarios.importing.beams import read_array
from scenarios.importing.options import SETTINGS
from scenarios.limits import check_array_size
from scenarios.readers.files import open_file
from scenarios.scenario import Scenario


def export_draws(work: Workload, folder: Folder) -> None:
    """Write draws-P.mat for each grid point P. The draw is the last axis; a bad drop is NaN."""
    for point, (at, source) in enumerate(zip(work.study.points, work.sources, strict=True)):
        arrays: dict[str, Any] = _stacked(source, work.draws)
        arrays["draws_format"] = 1.0 if arrays.keys() == {"Q"} else 2.0
        arrays |= {name: getattr(source.sample, name).astype(float) for name in SETTINGS}
        arrays["beta"] = Settings(utility=at.utility).beta
        arrays["point"] = json.dumps(dict(zip(work.study.axes, at.labels, strict=True)))
        arrays["tag"] = _tag(work, point)
        write_atomic(
            Path(folder, f"draws-{point}.mat"), formats.encode(arrays, ".mat"), private=True
        )


def _stacked(source: Draws, draws: int) -> dict[str, np.ndarray]:
    """Q (K, J, Nt, Nt, draws), and those of serving, rest and mean that some draw needs."""
    sample, size = source.sample, source.sample.link_Q.shape[-1]
    shape = (sample.stations, sample.users, size, size, draws)
    check_array_size("the exported Q", shape)
    Q = np.full(shape, np.nan, complex, order="F")
    mean = np.zeros((*shape[:3], draws), complex)
    serving, rest = np.tile(sample.serving[:, None], draws), np.zeros((sample.users, draws))
    for draw in range(draws):
        if isinstance(one := source.attempt(draw), Scenario) and one.users == sample.users:
            Q[..., draw], serving[:, draw], rest[:, draw] = one.Q, one.serving, one.rest
            mean[..., draw] = 0 if one.mean is None else one.mean
    arrays = {name: array for name, array in {"mean": mean, "rest": rest}.items() if array.any()}
    if sample.users != sample.stations or (np.arange(sample.users) != serving.T).any():
        arrays["serving"] = serving.astype(float)
    return {"Q": Q, **arrays}


def score_beams(work: Workload, name: str, folder: Folder) -> list[list[Row]]:
    """Score beams-P.mat for each grid point P, by the rules of `cobeam.evaluate`."""
    if not isinstance(name, str) or not name.strip() or name in work.manifest.methods:
        raise InputError(f"the beams need a name that no algorithm of the study has, not {name!r}.")
    return [_scored(work, point, Path(folder)) for point in range(len(work.sources))]


def _scored(work: Workload, point: int, folder: Path) -> list[Row]:
    beams, source = _read_beams(work, point, folder), work.sources[point]

    def score(draws: range) -> list[Row]:
        at, scenario = work.study.points[point], source.scenario(draws[0])
        given = beams[..., draws[0]]
        return [Row.of(evaluate(scenario, given, utility=at.utility, fading=at.fading))]

    return rows_of(range(work.draws), score, together=False)


def add_method(store: Writer, name: str, scores: list[list[Row]]) -> None:
    """Beams that come under an earlier name take its place."""
    imported = list(dict.fromkeys([*store.manifest.imported, name]))
    for point, rows in enumerate(scores):
        store.save(point, name, rows)
    store.save_manifest(replace(store.manifest, imported=imported))


def _tag(work: Workload, point: int) -> float:
    """A whole number, exact as a double, that stands for this point's draws."""
    source = work.sources[point]
    return float(int(digest([source.sample.digest, source.identity(), work.draws])[:12], 16))


def _read_beams(work: Workload, point: int, folder: Path) -> np.ndarray:
    paths = [folder / f"beams-{point}{suffix}" for suffix in (".mat", ".npz")]
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        raise InputError(f"{paths[0]} is missing. Save the beams for draws-{point}.mat there.")
    beams = read_array(path, "beams")
    wanted = (*array_shape(work.sources[point].sample), work.draws)
    shape = beams.shape + (1,) * (3 - beams.ndim)  # MATLAB drops last axes of length 1
    if shape != wanted or beams.dtype.kind not in "iufc":
        raise InputError(
            f"{path}: beams must be numbers of shape {wanted}, for station (or user, where a "
            f"station has several), antenna and draw, not {beams.shape}."
        )
    if "tag" in open_file(path) and read_array(path, "tag").ravel().tolist() != [_tag(work, point)]:
        raise InputError(f"{path} was made from other draws. Export the draws of this study again.")
    return beams.reshape(wanted)
