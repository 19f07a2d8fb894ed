"""Our own scenario file: named arrays in a .npz or a .mat."""

import io
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios import changes
from scenarios.importing.options import SCENARIO_AXES, SETTINGS, ImportOptions
from scenarios.importing.producers import Opened
from scenarios.importing.readers import files
from scenarios.importing.readers.variable import Variable
from scenarios.importing.selection import Selection, indices
from scenarios.importing.source import name_axes
from scenarios.layout import Layout
from scenarios.scenario import Scenario, link_arrays

FORMAT_2_ARRAYS = ("serving", "link_station", "link_user", "rest", "mean")
OURS = ("scenario_format", "about", "bandwidth_hz", "array_shape")
LAYOUT = ("station_xy_m", "azimuth_deg", "user_xy_m", "spacing_wavelengths")


def to_arrays(scenario: Scenario) -> dict[str, Any]:
    """The arrays of the first format that holds this scenario."""
    arrays: dict[str, Any] = link_arrays(scenario)
    arrays |= {name: getattr(scenario, name) for name in SETTINGS}
    arrays["scenario_format"] = 2 if arrays.keys() & FORMAT_2_ARRAYS else 1
    # JSON escapes all but ASCII, which every version of MATLAB and Octave reads alike.
    arrays["about"] = json.dumps({"name": scenario.name, "links": scenario.links})
    if scenario.bandwidth_hz is not None:
        arrays["bandwidth_hz"] = scenario.bandwidth_hz
    if scenario.layout is not None:
        arrays |= {name: getattr(scenario.layout, name) for name in LAYOUT}
        if scenario.layout.array_shape is not None:
            arrays |= {"array_shape": scenario.layout.array_shape, "scenario_format": 2}
    return arrays


def encode(arrays: dict[str, Any], suffix: str) -> bytes:
    """The content of a .npz or .mat file that holds these arrays."""
    buffer = io.BytesIO()
    if suffix == ".npz":
        np.savez(buffer, **arrays)
    else:
        from scipy.io import savemat

        if any(np.asarray(array).nbytes >= 2**31 for array in arrays.values()):
            raise InputError("a .mat file holds at most 2 GiB an array. Save a .npz instead.")
        savemat(buffer, arrays, oned_as="column")
    return buffer.getvalue()


def format_2_variables(paths: list[Path], options: ImportOptions) -> dict[str, Variable] | None:
    """The variables of a scenario file that needs format 2, or None for any other data."""
    if len(paths) > 1 or paths[0].suffix.lower() in files.TEXT_SUFFIXES:
        return None
    found = files.open_file(paths[0])
    only = next(iter(found.values()))
    if len(found) == 1 and only.kind == "struct":
        found = only.load()
    if "Q" not in found or "row_format" in found:
        return None
    is_plain = options == ImportOptions(stations=options.stations, users=options.users)
    if "scenario_format" not in found:
        return found if is_plain and found.keys() & FORMAT_2_ARRAYS else None
    version = _numbers(found, "scenario_format").ravel().tolist()
    if version == [1]:
        return None
    if version != [2]:
        raise InputError("this cobeam reads scenarios up to format 2. Update it.")
    if not is_plain:
        raise InputError(
            "a scenario states its own axes. Of the options that read data, give only --stations "
            "and --users."
        )
    return found


def read_format_2(
    found: dict[str, Variable], options: ImportOptions, name: str, given: dict[str, Any]
) -> Scenario:
    """The scenario in a file, or its chosen part. The settings in `given` overrule the file's."""
    link_axes = ["sample"] if found.keys() & {"link_station", "link_user"} else SCENARIO_AXES[:2]
    source = name_axes(files.gather(found, "Q"), [*link_axes, "antenna", "antenna"], "Q")
    Q = source.take({})
    keys = found.keys() & {*SETTINGS, *FORMAT_2_ARRAYS}
    arrays: dict[str, Any] = {key: _numbers(found, key) for key in keys}
    if "mean" in arrays and Q.shape[-1] == 1 and arrays["mean"].size == Q.size:
        arrays["mean"] = arrays["mean"].reshape(Q.shape[:-1])  # MATLAB drops last axes of length 1
    extras: dict[str, Any] = {"name": name, **_extras(found)}
    extras["warnings"] = tuple(_unused(found, given, FORMAT_2_ARRAYS))
    if "power" not in arrays:  # then nothing says that `rest` is for another power
        arrays["power"] = np.max(given.get("power", 1.0))
    whole = Scenario(Q, **arrays | extras)
    if options.stations is None and options.users is None:
        return replace(whole, **given)
    stations = indices(
        "station", ":" if options.stations is None else options.stations, whole.stations
    )
    users = None if options.users is None else indices("user", options.users, whole.users)
    return replace(changes.part(whole, stations, users), **given)


def file_settings(
    opened: Opened, selection: Selection, given: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    """The arguments of Scenario that lie beside Q, for the chosen stations and users.

    `given` are the settings that the user overrules. Warnings are appended to `warnings`.
    """
    found = opened.variables
    if opened.label != "Q":
        if unused := [name for name in SETTINGS if name in found and name not in given]:
            warnings.append(
                f"the file's {values.listed(unused)}: not used, as settings are read only "
                "beside an array named Q. Give them as options."
            )
        return {}
    warnings += _unused(found, given)
    if ignored := [name for name in FORMAT_2_ARRAYS if name in found]:
        warnings.append(
            f"the file's {values.listed(ignored)}: not used, as they are read only from a scenario "
            "of format 2, without options that name its axes."
        )
    settings = _extras(found)
    for name in SETTINGS:
        if name in found and name not in given:
            axis = "station" if name in ("power", "antennas") else "user"
            kept = selection.stations if axis == "station" else selection.users
            length = opened.source.length(axis)
            settings[name] = values.per_station(name, _numbers(found, name), length)[kept]
    if any(opened.source.axes[at] == "antenna" for at in selection.picks):
        settings.pop("antennas", None)
    stations = opened.source.length("station")
    if layout := settings.pop("layout", None):
        if len(layout.azimuth_deg) != stations or selection.users.max() >= len(layout.user_xy_m):
            raise InputError(
                f"its layout places {len(layout.azimuth_deg)} stations, not {stations}."
            )
        settings["layout"] = layout.part(selection.stations, selection.users)
    if settings.get("links") and not np.array_equal(selection.stations, np.arange(stations)):
        warnings.append(changes.LINKS_LEFT_OUT)
        del settings["links"]
    return settings


def _unused(
    found: dict[str, Variable], given: dict[str, Any], read: tuple[str, ...] = ()
) -> list[str]:
    """A warning of variables that may be settings under other names."""
    unused = [name for name in found if name not in ("Q", *SETTINGS, *LAYOUT, *OURS, *read)]
    if not unused or {"noise", "power"} <= found.keys() | given.keys():
        return []
    return [
        f"the file's {values.listed(unused)}: not used. "
        f"Settings are read from {values.listed((*SETTINGS, *read), 12)}."
    ]


def _extras(found: dict[str, Variable]) -> dict[str, Any]:
    """The arguments of Scenario that do not affect the rates."""
    extras: dict[str, Any] = {}
    if all(name in found for name in LAYOUT):
        xy_m, azimuth_deg, user_xy_m, spacing = (_numbers(found, name) for name in LAYOUT)
        shape: Any = _numbers(found, "array_shape") if "array_shape" in found else None
        extras["layout"] = Layout(xy_m, azimuth_deg, user_xy_m, spacing.squeeze().tolist(), shape)
    if "bandwidth_hz" in found:
        extras["bandwidth_hz"] = _numbers(found, "bandwidth_hz").squeeze().tolist()
    if "scenario_format" in found and "about" in found:
        extras |= _about(found["about"])
    return extras


def _about(variable: Variable) -> dict[str, Any]:
    try:
        about = json.loads(str(np.squeeze(variable.load())))
        return {"name": about["name"], "links": about["links"]}
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError("its variable `about` is damaged. Delete that variable.") from None


def _numbers(found: dict[str, Variable], name: str) -> np.ndarray:
    if found[name].kind != "numbers":
        raise InputError(f"{name} must be an array of numbers.")
    return found[name].load()
