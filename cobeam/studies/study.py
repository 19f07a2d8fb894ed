"""A study file, checked and laid out as cases: one for each grid point and method."""

import itertools
import json
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.running.fingerprint import fingerprint
from cobeam.running.run import Algorithm, resolve
from cobeam.studies.draws import Draws, Networks, OwnDraws
from cobeam.studies.references import REFERENCES
from cobeam.studies.scoring import Knowledge
from cobeam.studies.store import COLUMNS, COSTS, digest
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, options_of, spelling
from cobeam_base.reading import naming, read_toml
from cobeam_maths.interface import Method
from cobeam_maths.methods.registry import DEFAULT_METHOD, METHODS
from protocol.settings import OPTIONS, Scoring, applicable, class_name, is_custom

MAX_CASES = 100_000
DEFAULT_DRAWS = 100
DEADLINE_S = 60.0
"""A study's default `solve_deadline`. That of a run would cost an hour a draw."""
_TABLES = ("scenario", "run", "grid", "compare")
_RUN_KEYS = {name for name, option in OPTIONS.items() if option.in_study} | {*options_of(Knowledge)}
_RUN_KEYS -= {"bandwidth_mhz"}  # in a study, this is the scenario's
TAKEN_NAMES = {*COLUMNS, "draws", "compared", "failed", "unfinished", "unserved", "baseline"}
TAKEN_NAMES |= {"algorithm", "cost", "budget", "rate", "value", "beams", "schedule"}
"""Those of the columns in a sweep's tables."""

Folder = str | os.PathLike[str]
Source = Folder | Mapping[str, Any]
Level = tuple[Any, dict[str, Any]]  # one value of an axis: its label, and what it sets
Classes = dict[str, type[Method]]  # the user's own, by name


@dataclass(frozen=True)
class StudyKeys(Options):
    """Those at the top of a study, above its tables."""

    name: str = option("", "A title.", check=lambda _, title: str(title))
    draws: int | None = option(None, "Networks at each grid point.", within=(1, 10**8))
    seed: int = option(0, "Draw d is the network for the seed [seed, d].", within=(0, 2**53))
    count_traffic: bool = option(False, "Count bytes, hops and time for every method.")
    keep_beams: bool = option(False, "Keep what each method sends in each draw.")


@dataclass(frozen=True)
class Point:
    labels: list[Any]
    """One for each axis."""
    source: Draws
    """Points with the same scenario share it."""
    shared: dict[str, Any]
    """The options of a run, before a method's own table."""

    @property
    def rating(self) -> dict[str, Any]:
        """The options that `evaluate` takes, for beams that were made elsewhere."""
        return {key: one for key, one in _set(self.shared).items() if key in options_of(Scoring)}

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
    classes: Classes


def knowledge_in(options: Mapping[str, Any]) -> Knowledge:
    return Knowledge.among(_set(options))


def deadline_in(options: Mapping[str, Any]) -> float:
    given = _set(options).get("solve_deadline")
    return DEADLINE_S if given is None else OPTIONS["solve_deadline"].checked(given)


def _tables_at(
    levels: Sequence[Level], scenario: dict[str, Any], options: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenario's keys and the run's, at one grid point."""
    for _, changes in levels:
        scenario = scenario | {key: changes[key] for key in changes if key not in _RUN_KEYS}
        options = _updated(options, changes)
    if "file" in scenario and "estimate" in options and "samples" not in options:  # the import's
        scenario = scenario | {"estimate": options.pop("estimate")}
    return _set(scenario), options


def _updated(options: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    new = options | {key: changes[key] for key in changes if key in _RUN_KEYS}
    if "parameters" in changes:
        own = _table("parameters", changes["parameters"])
        new["parameters"] = options.get("parameters", {}) | own
    return new


def read_study(
    source: Source, extra: Sequence[Algorithm], networks: Networks | None, **overruled: int | None
) -> Study:
    """From a file or its keys. `extra` names more algorithms, and `overruled` keys of its top."""
    classes: Classes = {}
    names = [_register(classes, algorithm) for algorithm in extra]
    top = {key: value for key, value in overruled.items() if value is not None}
    if isinstance(source, Mapping):
        return _parsed({**source, **top}, Path(), names, classes, networks)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a .toml file or a dict, not {values.shown(source)}.")
    table = read_toml(source)
    with naming(source):
        return _parsed(table | top, Path(source).parent, names, classes, networks)


def _register(classes: Classes, algorithm: Algorithm) -> str:
    """The name of an algorithm that the user gave. A class of their own is noted."""
    name, own = resolve(algorithm)
    if own and fingerprint(classes.setdefault(class_name(name), own)) != fingerprint(own):
        raise InputError(f"two methods are named {own.__name__}. Rename one of the classes.")
    return name


@spelling(flags=False)
def _parsed(
    table: Any, folder: Path, extra: Sequence[str], classes: Classes, networks: Networks | None
) -> Study:
    table, top = _table("the study", _plain_data(table, classes)), options_of(StudyKeys)
    if misplaced := table.keys() & (_RUN_KEYS | {"model", "file"}) - top.keys():
        key = min(misplaced)
        place = "run" if key in _RUN_KEYS else "scenario"
        raise InputError(f"{key} belongs under [{place}] or [grid], not at the top of a study.")
    values.only("key of a study", table, [*top, *_TABLES])
    scenario, run, grid = (_table(key, table.get(key, {})) for key in ("scenario", "run", "grid"))
    values.only("setting under [run]:", run, sorted(_RUN_KEYS))
    if "seed" in scenario or "seed" in grid:
        raise InputError(
            "each draw has a seed of its own, and a list would repeat the same draws. "
            "Move seed to the top of the study. For more networks, raise draws."
        )
    if networks is None and not (scenario.keys() | grid.keys()) & {"model", "file"}:
        scenario["model"] = "random"
    axes = _axes(grid)
    listed = grid.get("algorithm", run.pop("algorithm", [] if extra else DEFAULT_METHOD))
    methods = _methods(listed if isinstance(listed, list) else [listed], extra, classes)
    if math.prod(map(len, axes.values())) * len(methods) > MAX_CASES:
        raise InputError(f"the grid has over {MAX_CASES:,} cases. List fewer values.")
    settings: dict[str, Any] = asdict(StudyKeys.among(table)) | {
        "scenario": scenario,
        "run": run,
        "grid": grid | {"algorithm": [_as_listed(*method) for method in methods]},
        "compare": _comparisons(_table("compare", table.get("compare", {}))),
    }
    points, sources = [], dict[str, Draws]()
    for levels in itertools.product(*axes.values()):
        keys, shared = _tables_at(levels, scenario, _updated({"seed": settings["seed"]}, run))
        source = Draws(keys, folder, settings["seed"])
        if networks is not None:
            source = OwnDraws(keys, folder, settings["seed"], networks, deadline_in(shared))
        source = sources.setdefault(json.dumps(keys, sort_keys=True), source)
        points.append(Point([label for label, _ in levels], source, shared))
    return Study(settings, folder, list(axes), points, methods, classes)


def _plain_data(table: Mapping[str, Any], classes: Classes) -> Any:
    def with_parameters(value: Any, key: object = None) -> Any:
        """Only among a method's parameters does an array stay an array."""
        if isinstance(value, Mapping) and key == "parameters":
            return values.plain_parameters(value)
        if isinstance(value, Mapping):
            return {name: with_parameters(one, name) for name, one in value.items()}
        return list(map(with_parameters, value)) if isinstance(value, list | tuple) else value

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | range):
            return np.asarray(value).tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, type):
            return _register(classes, value)
        raise InputError(f"a study holds numbers, text and lists, not {values.shown(value)}.")

    try:
        return json.loads(json.dumps(with_parameters(table), default=plain, allow_nan=False))
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError):
        raise InputError('a study\'s numbers must be finite. For β = ∞, give "max-min".') from None


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table of settings, not {values.shown(value)}.")
    if name == "parameters":
        return value
    keys = [key.strip().lower().replace("-", "_") for key in value]
    if twice := _repeated(keys):
        raise InputError(f"{twice[0]} is set twice in {name}. Keep one.")
    return dict(zip(keys, value.values(), strict=True))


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
                if isinstance(own, dict) and "npy" in own:  # as in step = np.linspace(0, 1, 5)
                    own = values.with_arrays(own).tolist()
                levels = [(v, {key: {name: v}}) for v in _listed(f"{key}.{name}", own)]
                axes[f"{key}.{name}"] = _labelled(name, levels)
        elif key != "algorithm":
            name = "objective" if key == "utility" else key  # `utility` is the result's column
            if name in TAKEN_NAMES or name in axes:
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
    if twice := _repeated(label for label, _ in levels):
        raise InputError(f"grid.{key} lists {twice[0]} twice. Keep one, or give each a name.")
    return levels


def _repeated(items: Iterable[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


def _text(label: Any) -> str:
    if isinstance(label, dict) and "npy" in label:
        return f"array {digest(label)[:6]}"
    return "none" if label is None else label if isinstance(label, str) else json.dumps(label)


def _methods(listed: list[Any], extra: Sequence[str], classes: Classes) -> list[Level]:
    methods = [_method(entry, classes) for entry in listed]
    for label, changes in (_method(name, classes) for name in extra):
        if all(class_name(own["algorithm"]) != label for _, own in methods):
            methods.append((label, changes))
    if not methods:
        raise InputError('grid.algorithm must list a method, as in algorithm = ["sca"].')
    return _labelled("algorithm", [(_text(label), changes) for label, changes in methods])


def _method(entry: Any, classes: Classes) -> Level:
    label, changes = _level("algorithm", entry)
    algorithm = changes.get("algorithm")
    if not isinstance(algorithm, str):
        raise InputError(f"{values.shown(entry)} in grid.algorithm does not name an algorithm.")
    algorithm = algorithm.strip()
    is_built_in = algorithm.lower().replace("_", "-") in (*METHODS, *REFERENCES)
    if algorithm in classes or not (is_built_in or algorithm.islower() or is_custom(algorithm)):
        algorithm = f":{algorithm}"  # a class, by its name alone
    algorithm = algorithm if is_custom(algorithm) else algorithm.lower()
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
