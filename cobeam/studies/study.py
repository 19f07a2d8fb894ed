"""A study file, checked and laid out as cases: one for each grid point and method."""

import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.studies.references import REFERENCES
from cobeam.studies.store import COLUMNS, COSTS
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, options_of, spelling
from cobeam_base.reading import naming, read_toml
from cobeam_maths.methods.registry import DEFAULT_METHOD
from protocol.settings import OPTIONS, applicable, class_name, is_custom

MAX_CASES = 100_000
_TABLES = ("scenario", "run", "grid", "compare")
_RUN_KEYS = {name for name, option in OPTIONS.items() if option.in_study}
_RUN_KEYS -= {"bandwidth_mhz"}  # a sweep is in bit/s/Hz, and on the grid this is the scenario's
_SUMMARY_KEYS = ("draws", "failed", "unfinished", "unserved", "baseline", "cost", "budget", "rate")

Folder = str | os.PathLike[str]
Source = Folder | Mapping[str, Any]
Level = tuple[Any, dict[str, Any]]  # one value of an axis: its label, and what it sets


@dataclass(frozen=True)
class StudyKeys(Options):
    """Those at the top of a study, above its tables."""

    name: str = option("", "A title.", check=lambda _, title: str(title))
    draws: int | None = option(None, "Networks at each grid point.", within=(1, 10**8))
    seed: int = option(0, "Draw d is the network for the seed [seed, d].", within=(0, 2**53))
    count_traffic: bool = option(False, "Count bytes, hops and time for every method.")


@dataclass(frozen=True)
class Point:
    labels: list[Any]
    """One for each axis."""
    scenario: dict[str, Any]
    shared: dict[str, Any]
    """The options of a run, before a method's own table."""

    @property
    def utility(self) -> Any:
        return _set(self.shared).get("utility", "sum")

    @property
    def fading(self) -> Any:
        return _set(self.shared).get("fading", "exact")

    def options(self, own: dict[str, Any]) -> dict[str, Any]:
        """Those of one method. All that its own table sets is kept, so a mistake is reported."""
        options = _updated(self.shared, own)
        like = "mrt" if own["algorithm"] in REFERENCES else own["algorithm"]
        return _set(applicable(options, like) | {key: options.get(key, own[key]) for key in own})


@dataclass(frozen=True)
class Study:
    settings: dict[str, Any]
    """The file's content as plain data, with the defaults filled in."""
    folder: Path
    """Where the files that it names are looked for."""
    axes: list[str]
    points: list[Point]
    methods: list[Level]


def _point(levels: Sequence[Level], scenario: dict[str, Any], options: dict[str, Any]) -> Point:
    for _, changes in levels:
        scenario = scenario | {key: changes[key] for key in changes if key not in _RUN_KEYS}
        options = _updated(options, changes)
    return Point([label for label, _ in levels], _set(scenario), options)


def _updated(options: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    new = options | {key: changes[key] for key in changes if key in _RUN_KEYS}
    if "parameters" in changes:
        own = _table("parameters", changes["parameters"])
        new["parameters"] = options.get("parameters", {}) | own
    return new


def read_study(source: Source, extra: Sequence[str], draws: int | None) -> Study:
    """From a file or its keys. `extra` names more algorithms, and `draws` overrules the study."""
    if isinstance(source, Mapping):
        return _parsed(source, Path(), extra, draws)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a .toml file or a dict, not {values.shown(source)}.")
    table = read_toml(source)
    with naming(source):
        return _parsed(table, Path(source).parent, extra, draws)


@spelling(flags=False)
def _parsed(table: Any, folder: Path, extra: Sequence[str], draws: int | None) -> Study:
    table, keys = _table("the study", _plain_data(table)), options_of(StudyKeys)
    if misplaced := table.keys() & (_RUN_KEYS | {"model", "file"}) - keys.keys():
        key = min(misplaced)
        place = "run" if key in _RUN_KEYS else "scenario"
        raise InputError(f"{key} belongs under [{place}] or [grid], not at the top of a study.")
    values.only("key of a study", table, [*keys, *_TABLES])
    scenario, run, grid = (_table(key, table.get(key, {})) for key in ("scenario", "run", "grid"))
    values.only("setting under [run]:", run, sorted(_RUN_KEYS))
    if "seed" in scenario:
        raise InputError("each draw has a seed of its own. Move seed to the top of the study.")
    if "seed" in grid:
        raise InputError(
            "seed on the grid would repeat the same draws. For more networks, raise draws."
        )
    if not (scenario.keys() | grid.keys()) & {"model", "file"}:
        scenario["model"] = "random"
    if "parameters" in run:
        _table("parameters", run["parameters"])
    top = {key: table.get(key) for key in keys} | ({} if draws is None else {"draws": draws})
    axes = _axes(grid)
    listed = grid.get("algorithm", run.pop("algorithm", [] if extra else DEFAULT_METHOD))
    methods = _methods(listed if isinstance(listed, list) else [listed], extra)
    if math.prod(map(len, axes.values())) * len(methods) > MAX_CASES:
        raise InputError(f"the grid has over {MAX_CASES:,} cases. List fewer values.")
    settings = asdict(StudyKeys.of(top)) | {
        "scenario": scenario,
        "run": run,
        "grid": grid | {"algorithm": [_as_listed(*method) for method in methods]},
        "compare": _comparisons(_table("compare", table.get("compare", {}))),
    }
    shared = {"seed": settings["seed"], **run}
    points = [_point(levels, scenario, shared) for levels in itertools.product(*axes.values())]
    return Study(settings, folder, list(axes), points, methods)


def _plain_data(table: Mapping[str, Any]) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | range):
            return np.asarray(value).tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, type):
            raise InputError(f"pass a class beside the study: algorithms=[{value.__name__}].")
        raise InputError(f"a study holds numbers, text and lists, not {values.shown(value)}.")

    try:
        return json.loads(json.dumps(dict(table), default=plain, allow_nan=False))
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError):
        raise InputError('a study\'s numbers must be finite. For β = ∞, give "max-min".') from None


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table of settings, not {values.shown(value)}.")
    if name == "parameters":
        return value
    return {key.strip().lower().replace("-", "_"): entry for key, entry in value.items()}


def _set(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no null, so "none" stands for the default, unless it is one of the choices."""
    return {
        key: value
        for key, value in table.items()
        if value not in (None, "none") or (key in OPTIONS and value in OPTIONS[key].choices)
    }


def _axes(grid: dict[str, Any]) -> dict[str, list[Level]]:
    axes = {}
    for key, listed in grid.items():
        if key == "parameters":
            for name, own in _table(key, listed).items():
                levels = [(v, {key: {name: v}}) for v in _listed(f"{key}.{name}", own)]
                axes[f"{key}.{name}"] = _labelled(name, levels)
        elif key != "algorithm":
            name = "objective" if key == "utility" else key  # `utility` is the result's column
            if name in (*COLUMNS, *_SUMMARY_KEYS, *axes):
                raise InputError(f"{key} cannot be on the grid: a column of results has that name.")
            axes[name] = _labelled(key, [_level(key, value) for value in _listed(key, listed)])
            if any("algorithm" in changes for _, changes in axes[name]):
                raise InputError(f"grid.{key} sets algorithm. List those under grid.algorithm.")
    return axes


def _listed(key: str, listed: Any) -> list[Any]:
    if not isinstance(listed, list) or not listed:
        raise InputError(f"grid.{key} must list its values, as in {key} = [1, 2].")
    return listed


def _level(key: str, value: Any) -> Level:
    if not isinstance(value, dict):
        return value, {key: value}
    changes = _table(key, value)
    if "name" not in changes:
        raise InputError(f'each table in grid.{key} needs a name, as in {{ name = "A", ... }}.')
    return changes.pop("name"), changes


def _labelled(key: str, levels: list[Level]) -> list[Level]:
    """Labels that make one tidy column: all numbers, or else all text."""
    if not all(type(label) in (int, float) for label, _ in levels):
        levels = [(_text(label), changes) for label, changes in levels]
    labels = [label for label, _ in levels]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"grid.{key} lists {twice} twice. Keep one, or give each a name.")
    return levels


def _text(label: Any) -> str:
    return "none" if label is None else label if isinstance(label, str) else json.dumps(label)


def _methods(listed: list[Any], extra: Sequence[str]) -> list[Level]:
    methods = [_method(entry) for entry in listed]
    for label, changes in map(_method, extra):
        if all(class_name(own["algorithm"]) != label for _, own in methods):
            methods.append((label, changes))
    if not methods:
        raise InputError('grid.algorithm must list a method, as in algorithm = ["sca"].')
    return _labelled("algorithm", [(_text(label), changes) for label, changes in methods])


def _method(entry: Any) -> Level:
    label, changes = _level("algorithm", entry)
    algorithm = changes.get("algorithm")
    if not isinstance(algorithm, str):
        raise InputError(f"{values.shown(entry)} in grid.algorithm does not name an algorithm.")
    algorithm = algorithm.strip() if is_custom(algorithm) else algorithm.strip().lower()
    if strays := changes.keys() - {*_RUN_KEYS, *REFERENCES.get(algorithm, ())}:
        raise InputError(f"{min(strays)} is not a run setting: all methods share the same draws.")
    label = label if isinstance(entry, dict) else class_name(algorithm)
    return label, changes | {"algorithm": algorithm}


def _as_listed(label: str, changes: dict[str, Any]) -> Any:
    """A user's method is listed by its class alone: where its file lies is not part of a study."""
    changes = changes | {"algorithm": class_name(changes["algorithm"])}
    return label if changes == {"algorithm": label} else {"name": label, **changes}


def _comparisons(table: dict[str, Any]) -> dict[str, Any]:
    values.only("setting under [compare]:", table, ("target", *COSTS))
    budgets = {key: values.reals(key, table[key]).ravel().tolist() for key in COSTS if key in table}
    return {"target": values.real("target", table.get("target", 0.95), 0, 1), **budgets}
