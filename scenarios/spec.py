"""A scenario from the keys of a .toml file: a generator or a data file, plus settings."""

import contextlib
import os
import pkgutil
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.reading import read_toml
from scenarios import changes, stored
from scenarios.covariance import load_diagonal
from scenarios.generators.registry import MODELS, Model, models_with
from scenarios.importing import importer
from scenarios.importing.options import IMPORT_KEYS, ImportOptions
from scenarios.importing.producers import open_source
from scenarios.importing.readers.coordinates import read_coordinates
from scenarios.importing.readers.variable import naming
from scenarios.rows import StationRow, checked_row
from scenarios.scenario import Scenario

NUMBER_KEYS = ("noise", "noise_dbm", "power", "power_dbm", "outage", "weights", "antennas")
SHARED_KEYS = (*NUMBER_KEYS, "loading_db", "keep_links", "name", "links")
FILE_KEYS = ("file", *IMPORT_KEYS, *SHARED_KEYS)
ENOUGH_OUTAGES = 10  # with fewer expected, a measured outage is mostly chance


@dataclass(frozen=True)
class Built:
    scenario: Scenario
    imported: importer.Imported | None = None


def from_table(table: dict[str, Any], folder: Path) -> Scenario:
    """Files that the table names are looked for in `folder`."""
    return build(table, folder).scenario


def build(table: dict[str, Any], folder: Path) -> Built:
    with resolved(table, folder) as (table, folder):
        return _imported(table, folder) if "file" in table else Built(_generated(table, folder))


def _imported(table: dict[str, Any], folder: Path) -> Built:
    with reading(table, folder) as (table, paths, options):
        if found := stored.format_2_variables(paths, options):
            scenario = stored.read_format_2(found, options, paths[0].stem, _settings(table))
            return Built(finished(scenario, table))
        imported = importer.read_channels(open_source(paths, options), options)
        scenario = estimated_scenario(imported, table, paths[0].stem)
    held = imported.held_out
    if held is not None and held.count * scenario.outage.min() < ENOUGH_OUTAGES:
        warning = (
            f"only {held.count} samples are held out: too few to measure an outage of "
            f"{scenario.outage.min():g}. Aim for {ENOUGH_OUTAGES / scenario.outage.min():.0f}."
        )
        scenario = replace(scenario, warnings=(*scenario.warnings, warning))
    return Built(finished(scenario, table), imported)


def build_row(table: dict[str, Any], folder: Path, row: int) -> tuple[StationRow, list[str]]:
    """One station's row from data that need hold no other station, and warnings."""
    with reading(table, folder) as (table, paths, options):
        if extra := table.keys() & {"outage", "weights", "hold_out", "links"}:
            raise InputError(
                f"a station's file holds only its channels, power and noise: drop {min(extra)}."
            )
        opened = None if stored.format_2_variables(paths, options) else open_source(paths, options)
        needs_all = "keep_links" in table or options.serving == "strongest"
        if opened is None or (needs_all and opened.source.length("station") > 1):
            scenario = _imported(table | {"file": paths}, Path()).scenario
            return scenario.row(row), list(scenario.warnings)
        if needs_all:
            raise InputError(
                "--keep-links and --serving strongest need every station's channels. "
                "Import the whole scenario, or list each user's station."
            )
        imported = importer.read_channels(opened, options, row)
        Q, settings, warnings = _estimated(imported, table)
        size = values.antenna_counts(settings.get("antennas", Q.shape[2]), 1, Q.shape[2])[0]
        if Q[0, :, size:].any():
            raise InputError(f"antennas is {size}, but the channels are not zero beyond them.")
        power, noise = settings.get("power", 1.0), settings.get("noise", 1.0)
        result = checked_row(row, Q[0, :, :size, :size], power, noise, users=range(Q.shape[1]))
    if "loading_db" in table:
        is_cross = np.asarray(imported.selection.serving) != row
        load_diagonal(result.Q, _loading(table), np.full(len(result.Q), size), is_cross)
    return result, warnings


def read_samples(table: dict[str, Any], folder: Path) -> np.ndarray:
    """(K, J, S, Nt) channels for hᴴw: those held out if the table holds some out, or else all."""
    with reading(table, folder) as (_, paths, options):
        opened = open_source(paths, options)
        stations, users = map(opened.source.length, ("station", "user"))
        is_paired = "cell" in opened.source.axes or (options.users is None and stations == users)
        if options.serving is None and not is_paired:  # samples need no rule for who serves whom
            options = replace(options, serving="strongest")
        imported = importer.read_channels(opened, options)
        return (imported.held_out or imported.fitted).samples()


def count_drops(table: dict[str, Any], folder: Path) -> int:
    """How many values `drop` can take: 1 for a generator, or if drops are averaged or absent."""
    if not data_files(table, folder):
        return 1
    with reading(table, folder) as (_, paths, options):
        if "drop" in options.average or stored.format_2_variables(paths, options):
            return 1
        return open_source(paths, options).source.length("drop")


def data_files(table: dict[str, Any], folder: Path) -> list[Path]:
    """The files of channel data that the table reads."""
    with resolved(table, folder) as (table, folder):
        return _paths(table, folder) if "file" in table else []


def is_generated(table: dict[str, Any], folder: Path) -> bool:
    return not data_files(table, folder)


def moving(
    table: dict[str, Any], folder: Path, times_s: Sequence[float] = ()
) -> Callable[[float], Scenario]:
    """For a model with moving users, a function from a time in seconds to that instant's scenario.

    Users, `serving`, the listed links and `rest` never change. If links are left out, `rest`
    bounds them at `times_s`, and other times are refused. The key `time_s` shifts every time.
    """
    with resolved(table, folder) as (table, folder):
        model, arguments, warnings = _model_and_arguments(table, folder)
        if model.moving is None:
            others = values.listed(name for name, one in MODELS.items() if one.moving)
            raise InputError(f"the users of this model do not move. Choose from: {others}.")
        start_s = arguments["time_s"]
        at = pkgutil.resolve_name(model.moving)([start_s + t for t in times_s], **arguments)
    return lambda time_s: _overruled(at(start_s + time_s), model, table, warnings)


def _tidy(table: dict[str, Any]) -> dict[str, Any]:
    """Keys in one spelling, without those left unset, and with typed numbers as numbers."""
    tidy: dict[str, Any] = {}
    for spelt, value in table.items():
        key = str(spelt).strip().lower().replace("-", "_").replace(" ", "_")
        key = {"generator": "model", "files": "file"}.get(key, key)
        if key in tidy:
            raise InputError(f"{key} is set twice. Keep one.")
        is_array_shape = key == "antennas" and isinstance(value, str) and re.search("[xX×]", value)
        if value is not None:
            is_number = key in NUMBER_KEYS and not is_array_shape
            tidy[key] = values.typed(key, value) if is_number else value
    if tidy.keys() == {"scenario"} and isinstance(tidy["scenario"], dict):
        return _tidy(tidy["scenario"])
    if "file" in tidy and "model" in tidy:
        raise InputError("give a model or a file, not both.")
    return tidy


def _check_keys(table: dict[str, Any], known: Sequence[str], owner: str) -> None:
    if unknown := [key for key in table if key not in known]:
        raise values.unknown(f"setting for {owner}:", unknown[0], dict.fromkeys(known))


def _paths(table: dict[str, Any], folder: Path) -> list[Path]:
    names = table.get("file")
    names = names if isinstance(names, list | tuple) else [names]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError('this needs a data file, such as file = "channels.mat".')
    paths = [Path(folder, os.path.expanduser(name)) for name in names]
    # A file written on Windows may separate folders by backslashes.
    return [one if os.path.exists(one) else Path(str(one).replace("\\", "/")) for one in paths]


@contextlib.contextmanager
def resolved(table: dict[str, Any], folder: Path) -> Iterator[tuple[dict[str, Any], Path]]:
    """The tidy keys, and the folder that their files are in.

    If `file` names a scenario .toml, they are its keys with ours laid over them, and errors
    name it.
    """
    table = _tidy(table)
    paths = _paths(table, folder) if "file" in table else []
    if len(paths) != 1 or paths[0].suffix.lower() != ".toml":
        yield table, folder
        return
    with naming(paths[0]):
        inner = _tidy(read_toml(paths[0]))
        if "file" in inner and _paths(inner, folder)[0].suffix.lower() == ".toml":
            raise InputError("file must name data, not another .toml.")
        ours = {key: value for key, value in table.items() if key != "file"}
        for name in ("noise", "power"):
            if ours.keys() & {name, f"{name}_dbm"}:
                inner = {key: value for key, value in inner.items() if not key.startswith(name)}
        yield _tidy(inner | ours), paths[0].parent


@contextlib.contextmanager
def reading(
    table: dict[str, Any], folder: Path
) -> Iterator[tuple[dict[str, Any], list[Path], ImportOptions]]:
    """The keys, the data files and how to read them. Errors name the file, if there is one."""
    with resolved(table, folder) as (table, folder):
        paths = _paths(table, folder)
        _check_keys(table, FILE_KEYS, "a data file")
        options = ImportOptions(**{key: table[key] for key in IMPORT_KEYS if key in table})
        with naming(paths[0]) if len(paths) == 1 else contextlib.nullcontext():
            yield table, paths, options


def _settings(table: dict[str, Any]) -> dict[str, Any]:
    """The arguments of Scenario that the table sets."""
    settings = {key: table.get(key) for key in ("outage", "weights", "antennas", "name", "links")}
    for key in ("noise", "power"):
        settings[key] = values.watts(key, table.get(key), table.get(f"{key}_dbm"))
    return {key: value for key, value in settings.items() if value is not None}


def estimated_scenario(imported: importer.Imported, table: dict[str, Any], name: str) -> Scenario:
    """Before loading, and with every link. `name` is for a table and a file that give none."""
    Q, settings, warnings = _estimated(imported, table)
    serving = imported.selection.serving
    if serving is None:
        power = values.per_station("power", settings.get("power", 1.0), len(Q))
        serving = np.argmax(np.einsum("kjaa->kj", Q).real * power[:, None], axis=0)
    if len(idle := np.setdiff1d(np.arange(len(Q)), serving)):
        warnings.append(f"station {values.listed(idle)}: serves no user, and stays silent.")
    return Scenario(Q, **{"name": name, **settings}, serving=serving, warnings=tuple(warnings))


def _estimated(
    imported: importer.Imported, table: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    """Q, the other arguments of Scenario, and warnings. The table overrules the file."""
    Q, antennas, warnings = importer.estimate(imported)
    given = _settings(table)
    settings = stored.file_settings(imported.opened, imported.selection, given, warnings)
    if antennas is not None:
        settings["antennas"] = antennas
    return Q, settings | given, warnings


def _generated(table: dict[str, Any], folder: Path) -> Scenario:
    model, arguments, warnings = _model_and_arguments(table, folder)
    return _overruled(pkgutil.resolve_name(model.generator)(**arguments), model, table, warnings)


def _model_and_arguments(
    table: dict[str, Any], folder: Path
) -> tuple[Model, dict[str, Any], list[str]]:
    """The model, its generator's keywords, and warnings about the tables that they name."""
    if "model" not in table:
        raise InputError(
            'name a generator, as in model = "random", or a data file, as in file = "channels.mat".'
        )
    name = values.word("model", table["model"], MODELS)
    own = MODELS[name].settings
    for key in sorted(table.keys() - {*own, *SHARED_KEYS}):
        if others := models_with(key):
            raise InputError(
                f"{key} is a setting of the {others[0]} model. Give --model {others[0]}."
            )
    _check_keys(table, ("model", *own, "seed", *SHARED_KEYS), f"the {name} model")
    if "snr_db" in table and table.keys() & {"noise", "noise_dbm", "power", "power_dbm"}:
        raise InputError("snr_db sets the power and the noise. Give it or them, not both.")
    arguments = MODELS[name].arguments(table)
    warnings: list[str] = []
    for key, value in arguments.items():
        if own[key].kind is Path and isinstance(value, str | os.PathLike):
            path = _paths({"file": value}, folder)[0]
            arguments[key], remarks = read_coordinates(path, sites=key == "sites")
            warnings += remarks
    return MODELS[name], arguments | {"seed": table.get("seed", 0)}, warnings


def _overruled(
    scenario: Scenario, model: Model, table: dict[str, Any], warnings: list[str]
) -> Scenario:
    """With the shared keys laid over what the model gave."""
    settings = {key: value for key, value in _settings(table).items() if key not in model.settings}
    if warnings:
        settings["warnings"] = (*warnings, *scenario.warnings)
    return finished(replace(scenario, **settings) if settings else scenario, table)


def _loading(table: dict[str, Any]) -> float:
    return 10 ** (values.real("loading_db", table["loading_db"], -200, 0) / 10)


def finished(scenario: Scenario, table: dict[str, Any]) -> Scenario:
    """Loading comes after validation, or it could hide a matrix that is indefinite."""
    if "loading_db" in table:
        scenario = changes.loaded(scenario, _loading(table))
    return scenario.keep_links(table["keep_links"]) if "keep_links" in table else scenario
