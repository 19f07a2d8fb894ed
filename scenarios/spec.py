"""Scenarios from the keys of a .toml file: a generator or a data file, plus settings.

The keys give one scenario, one station's row, channel samples, or channels over time.
"""

import contextlib
import os
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.options import Options, options_of, spelt
from cobeam_base.reading import naming, read_toml
from scenarios import stored
from scenarios.formats import SCENARIO
from scenarios.generators.coordinates import read_coordinates
from scenarios.generators.registry import MODELS, Model, models_with
from scenarios.importing.importer import ChannelImport, estimate_scenario, read_channels
from scenarios.importing.options import ImportOptions, ScenarioOptions, check_stated
from scenarios.importing.producers import open_source
from scenarios.rows import StationRow
from scenarios.scenario import Scenario, with_diagonal_loading

Keys = dict[str, Any]
"""A table of TOML, or the keywords or flags that stand for one."""
SHARED_KEYS = (*options_of(ScenarioOptions), "antennas", "links")


class Built(NamedTuple):
    scenario: Scenario
    notes: list[str]
    """What was taken to be meant, where the files do not say."""
    imported: ChannelImport | None = None
    """The channels that the scenario was estimated from."""


def from_table(table: Keys, folder: Path) -> Scenario:
    """Files that the table names are looked for in `folder`."""
    return build(table, folder).scenario


def build(table: Keys, folder: Path, importing: bool = False) -> Built:
    """When `importing`, not even a hand-written file has a default power, noise or convention."""
    with resolve_table(table, folder) as (table, folder):
        if "file" in table:
            with open_data(table, folder) as (table, paths, options):
                return _from_data(table, paths, options, importing)
        model, options_of_model, caveats, notes = _chosen_model(table, folder)
        scenario = pkgutil.resolve_name(model.generator)(options_of_model, table.get("seed", 0))
        return Built(_with_settings(scenario, model, table, caveats), notes)


def _from_data(
    table: Keys, paths: list[Path], options: ImportOptions, importing: bool, row: int | None = None
) -> Built:
    """With `row`, the other stations' links may be left out."""
    given = given_settings(table)
    if found := stored.scenario_variables(paths, options):
        scenario = stored.read_scenario(found, options, paths[0].stem, given)
        is_stated = SCENARIO.key in found or options.convention
        needs_convention = not is_stated and np.iscomplex(scenario.link_Q).any()
        by_hand = not importing and stored.is_by_hand(paths, found, options)
        notes = check_stated(table, found, needs_convention, by_hand)
        return Built(with_loading_and_kept_links(scenario, table), notes)
    opened = open_source(paths, options)
    if row is not None and ("keep_links" in table or options.serving == "strongest"):
        if opened.source.length("station") == 1:
            raise InputError(
                f"{spelt('keep_links')} and {spelt('serving', 'strongest')} need every station's "
                "channels. Import the whole scenario, or list each user's station."
            )
        row = None
    imported = read_channels(opened, options, row)
    by_hand = not importing and stored.is_by_hand(paths, opened.variables, options)
    notes = check_stated(table, opened.beside_Q, imported.needs_convention, by_hand)
    scenario = estimate_scenario(imported, given, options.estimate)
    return Built(with_loading_and_kept_links(scenario, table), notes, imported)


def build_row(table: Keys, folder: Path, row: int) -> tuple[StationRow, list[Caveat]]:
    """One station's row from data that need hold no other station, and caveats."""
    with open_data(table, folder) as (table, paths, options):
        if extra := table.keys() & {"outage", "weights", "hold_out", "links"}:
            raise InputError(
                f"a station's file holds only its channels, power and noise: drop {min(extra)}."
            )
        scenario = _from_data(table, paths, options, importing=True, row=row).scenario
    # Where the other stations were left out, the direct links of their users are zero.
    return scenario.row(row), [one for one in scenario.caveats if one.code != "zero-direct-link"]


def read_recording(table: Keys, folder: Path) -> ChannelImport:
    """Channel data with a time axis, which becomes axis A of its channels."""
    with open_data(table, folder) as (table, paths, options):
        if options.hold_out is not None:
            raise InputError("a replay tests on each instant before it learns: drop hold_out.")
        imported = read_channels(open_source(paths, options), options, by_time=True)
        check_stated(table, imported.opened.beside_Q, imported.needs_convention, advice="Give")
    return imported


def read_samples(table: Keys, folder: Path) -> np.ndarray:
    """(K, J, S, Nt) channels for hᴴw: those held out if the table holds some out, or else all."""
    with open_data(table, folder) as (_, paths, options):
        opened = open_source(paths, options)
        stations, users = map(opened.source.length, ("station", "user"))
        is_paired = "cell" in opened.source.axes or (options.users is None and stations == users)
        if options.serving is None and not is_paired:  # samples need no rule for who serves whom
            options = replace(options, serving="strongest")
        imported = read_channels(opened, options)
        # The power and the noise are the scenario's.
        check_stated(("power", "noise"), (), imported.needs_convention, advice="Give")
        return (imported.held_out or imported.training).samples()


def count_drops(table: Keys, folder: Path) -> int:
    """How many values `drop` can take in a data file: 1 if drops are averaged or absent."""
    with open_data(table, folder) as (_, paths, options):
        if "drop" in options.average or stored.scenario_variables(paths, options):
            return 1
        return open_source(paths, options).source.length("drop")


def data_files(table: Keys, folder: Path) -> list[Path]:
    """The files of channel data that the table reads."""
    with resolve_table(table, folder) as (table, folder):
        return _paths(table, folder) if "file" in table else []


def moving_scenario(
    table: Keys, folder: Path, times_s: Sequence[float] = ()
) -> Callable[[float], Scenario]:
    """For a model with moving users, a function from a time in seconds to that instant's scenario.

    Users, `serving`, the listed links and `rest` never change. If links are left out, `rest`
    bounds them at `times_s`, and other times are refused. The key `time_s` shifts every time.
    """
    with resolve_table(table, folder) as (table, folder):
        model, options, caveats, _ = _chosen_model(table, folder)
        if model.moving is None:
            others = values.listed(name for name, one in MODELS.items() if one.moving)
            raise InputError(f"the users of this model do not move. Choose from: {others}.")
        start_s = table.get("time_s", 0)
        shifted_s = [start_s + time_s for time_s in times_s]
        at = pkgutil.resolve_name(model.moving)(options, table.get("seed", 0), shifted_s)
    return lambda time_s: _with_settings(at(start_s + time_s), model, table, caveats)


def _tidy(table: Keys) -> Keys:
    """Keys in one spelling, without those left unset."""
    tidy: Keys = {}
    for typed, value in table.items():
        key = str(typed).strip().lower().replace("-", "_").replace(" ", "_")
        if key in tidy:
            raise InputError(f"{key} is set twice. Keep one.")
        if value is not None:
            tidy[key] = value
    if tidy.keys() == {"scenario"} and isinstance(tidy["scenario"], dict):
        return _tidy(tidy["scenario"])
    if "file" in tidy and "model" in tidy:
        raise InputError("give a model or a file, not both.")
    return tidy


def _paths(table: Keys, folder: Path) -> list[Path]:
    names = table.get("file")
    names = names if isinstance(names, list | tuple) else [names]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError('this needs a data file, such as file = "channels.mat".')
    paths = [Path(folder, os.path.expanduser(name)) for name in names]
    # A file written on Windows may separate folders by backslashes.
    return [one if os.path.exists(one) else Path(str(one).replace("\\", "/")) for one in paths]


@contextlib.contextmanager
def resolve_table(table: Keys, folder: Path) -> Iterator[tuple[Keys, Path]]:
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
def open_data(table: Keys, folder: Path) -> Iterator[tuple[Keys, list[Path], ImportOptions]]:
    """The keys, the data files and how to read them. Errors name the file, if there is one."""
    with resolve_table(table, folder) as (table, folder):
        paths = _paths(table, folder)
        known = ("file", *options_of(ImportOptions), *SHARED_KEYS)
        values.only("setting for a data file:", table, known)
        options = ImportOptions.among(table)
        with naming(paths[0]) if len(paths) == 1 else contextlib.nullcontext():
            yield table, paths, options


def given_settings(table: Keys) -> dict[str, Any]:
    """The arguments of Scenario that the table sets."""
    given = ScenarioOptions.among(table)
    settings = {
        "noise": values.watts("noise", given.noise, given.noise_dbm),
        "power": values.watts("power", given.power, given.power_dbm),
        "per_antenna": given.per_antenna,
        "outage": given.outage,
        "weights": given.weights,
        "antennas": values.typed("antennas", table.get("antennas")),
        "name": given.name,
        "links": table.get("links"),
    }
    return {key: value for key, value in settings.items() if value is not None}


def _chosen_model(table: Keys, folder: Path) -> tuple[Model, Options, list[Caveat], list[str]]:
    """The model, its options, and caveats and notes on the tables of coordinates that they name."""
    if "model" not in table:
        raise InputError('name a model, as in model = "random", or data, as in file = "h.mat".')
    name = values.word("model", table["model"], MODELS)
    own = options_of(MODELS[name].options)
    for key in sorted(table.keys() - {*own, *SHARED_KEYS}):
        if others := models_with(key):
            raise InputError(
                f"{key} is a setting of the {others[0]} model. Give {spelt('model', others[0])}."
            )
    known = dict.fromkeys(("model", *own, "seed", *SHARED_KEYS))
    values.only(f"setting for the {name} model:", table, known)
    if "snr_db" in table and table.keys() & {"noise", "noise_dbm", "power", "power_dbm"}:
        raise InputError("snr_db sets the power and the noise. Give it or them, not both.")
    rows, caveats, notes = {}, [], []
    for key, one in own.items():
        if one.kind is Path and isinstance(table.get(key), str | os.PathLike):
            path = _paths({"file": table[key]}, folder)[0]
            rows[key], found, frame = read_coordinates(path, sites=key == "sites")
            notes += frame
            caveats += found
    return MODELS[name], MODELS[name].options.among(table | rows), caveats, notes


def _with_settings(
    scenario: Scenario, model: Model, table: Keys, caveats: list[Caveat]
) -> Scenario:
    """With the shared keys laid over what the model gave."""
    settings = given_settings({key: table[key] for key in table.keys() - options_of(model.options)})
    if caveats:
        settings["caveats"] = (*caveats, *scenario.caveats)
    scenario = replace(scenario, **settings) if settings else scenario
    return with_loading_and_kept_links(scenario, table)


def with_loading_and_kept_links(scenario: Scenario, table: Keys) -> Scenario:
    """Loading comes after validation, or it could hide a matrix that is indefinite."""
    given = ScenarioOptions.among(table)
    if given.loading_db is not None:
        scenario = with_diagonal_loading(scenario, 10 ** (given.loading_db / 10))
    return scenario if given.keep_links is None else scenario.keep_links(given.keep_links)
