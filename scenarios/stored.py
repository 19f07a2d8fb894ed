"""A scenario as named arrays in a .npz or a .mat: written by cobeam, or by hand.

The arrays are those of `Scenario`. In MATLAB, a dense `Q` may be a cell array, and the arrays may
be the fields of one struct. An array that looks like a misnamed setting, such as `noise_power`, is
refused unless the setting is given. cobeam's own files add `scenario_format`, and `about` with the
name and backhaul links as JSON. Cities add `bandwidth_hz`, `station_xy_m`, `azimuth_deg`,
`user_xy_m`, `spacing_wavelengths` and perhaps `array_shape` (slants, rows, columns).
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from scenarios.formats import LINK_ARRAYS, ROW, SAMPLING, SCENARIO, SETTINGS, About
from scenarios.importing.importer import unused_variables
from scenarios.importing.options import SCENARIO_AXES, ImportOptions
from scenarios.importing.producers import unwrap_struct
from scenarios.importing.source import indices, name_axes
from scenarios.layout import Layout
from scenarios.readers import files
from scenarios.readers.variable import Variables, numbers_in
from scenarios.scenario import Scenario, subnetwork

LAYOUT = ("station_xy_m", "azimuth_deg", "user_xy_m", "spacing_wavelengths")
EXTRAS = (SCENARIO.key, "about", "bandwidth_hz", "array_shape", *LAYOUT)


def scenario_variables(paths: list[Path], options: ImportOptions) -> Variables | None:
    """The variables of a scenario file. None for channel data, or a Q with only its settings."""
    if len(paths) > 1 or paths[0].suffix.lower() in files.TABLE_SUFFIXES:
        return None
    found = unwrap_struct(files.open_file(paths[0]))
    if "Q" not in found or ROW.key in found:
        return None
    if SCENARIO.key not in found:
        has_more = found.keys() & {*LINK_ARRAYS, *EXTRAS}
        return found if has_more and _reads_as_it_is(options) else None
    if replace(options, stations=None, users=None) != ImportOptions():
        raise InputError(
            "a scenario states its own axes. Of the options that read data, give only "
            f"{spelt('stations')} and {spelt('users')}."
        )
    SCENARIO.check(found)
    return found


def _reads_as_it_is(options: ImportOptions) -> bool:
    kept = replace(options, stations=None, users=None, convention=None, estimate="cautious")
    return kept == ImportOptions()


def is_by_hand(paths: list[Path], found: Variables, options: ImportOptions) -> bool:
    """Whether this is a scenario's own array file, as the manual describes it, and no raw data."""
    is_array_file = len(paths) == 1 and paths[0].suffix.lower() in (".npz", ".mat")
    return is_array_file and "Q" in found and _reads_as_it_is(options)


def read_scenario(
    found: Variables, options: ImportOptions, name: str, given: dict[str, Any]
) -> Scenario:
    """The scenario in a file, or its chosen part. The settings in `given` overrule the file's."""
    is_sparse, shape = found.keys() & {"link_station", "link_user"}, (*found["Q"].shape, 1, 1)
    if is_sparse and found["Q"].kind == "numbers" and shape[1] != shape[2]:
        raise InputError(
            f"Q has shape {shape[:-2]}, but a sparse Q is (L, Nt, Nt), with the links first. If "
            "they are last, save permute(Q, [3 1 2]) in MATLAB, or Q.transpose(2, 0, 1) in NumPy."
        )
    link_axes = ["sample"] if is_sparse else SCENARIO_AXES[:2]
    Q = name_axes(files.gather(found, "Q"), [*link_axes, "antenna", "antenna"], "Q").take({})
    keys = found.keys() & {*SETTINGS, *LINK_ARRAYS, *(SAMPLING if SCENARIO.key in found else ())}
    arrays: dict[str, Any] = {"name": name} | {key: numbers_in(found, key) for key in keys}
    if "mean" in arrays and Q.shape[-1] == 1 and arrays["mean"].size == Q.size:
        arrays["mean"] = arrays["mean"].reshape(Q.shape[:-1])  # MATLAB drops last axes of length 1
    if options.convention == "transpose":
        Q = Q.conj()
        arrays |= {"mean": arrays["mean"].conj()} if "mean" in arrays else {}
    if "power" not in arrays:  # then nothing says that `rest` is for another power
        arrays["power"] = np.max(given.get("power", 1.0))
    caveats = unused_variables(found, given, (*keys, *EXTRAS))
    scenario = Scenario(Q, **arrays | _extras(found), caveats=caveats, _overwrite=True)
    if options.stations is not None or options.users is not None:
        stations = indices("station", options.stations, scenario.stations)
        users = None if options.users is None else indices("user", options.users, scenario.users)
        scenario = subnetwork(scenario, stations, users)
    return replace(scenario, **given)


def _extras(found: Variables) -> dict[str, Any]:
    """The arguments of Scenario that do not affect the rates."""
    extras: dict[str, Any] = {}
    if found.keys() >= {*LAYOUT}:
        names = found.keys() & {*LAYOUT, "array_shape"}
        arrays: dict[str, Any] = {name: numbers_in(found, name) for name in names}
        extras["layout"] = Layout(**arrays)
    if "bandwidth_hz" in found:
        extras["bandwidth_hz"] = numbers_in(found, "bandwidth_hz").squeeze().tolist()
    if SCENARIO.key in found and "about" in found:
        text = str(np.squeeze(found["about"].load()))
        try:
            about = records.convert(json.loads(text), About)
        except (ValueError, RecursionError) as error:
            raise InputError(f"its variable `about` is damaged: {error}. Delete it.") from None
        extras |= {"name": about.name, "links": about.links}
    return extras
