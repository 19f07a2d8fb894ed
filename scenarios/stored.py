"""Our own scenario file: named arrays in a .npz or a .mat."""

import io
import json
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.options import SETTINGS
from scenarios.importing.producers import Opened
from scenarios.importing.readers.variable import Variable
from scenarios.importing.selection import Selection
from scenarios.layout import Layout
from scenarios.scenario import Scenario

SCENARIO_FORMAT = 1
OURS = ("scenario_format", "about")
LAYOUT = ("station_xy_m", "azimuth_deg", "user_xy_m", "spacing_wavelengths")


def to_arrays(scenario: Scenario) -> dict[str, Any]:
    arrays = {name: getattr(scenario, name) for name in ("Q", *SETTINGS)}
    arrays["scenario_format"] = SCENARIO_FORMAT
    # JSON escapes all but ASCII, which every version of MATLAB and Octave reads alike.
    arrays["about"] = json.dumps({"name": scenario.name, "links": scenario.links})
    if scenario.layout is not None:
        arrays |= {name: getattr(scenario.layout, name) for name in LAYOUT}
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
    if "scenario_format" in found and _numbers(found, "scenario_format").ravel().tolist() != [1]:
        raise InputError(f"this cobeam reads scenarios of format {SCENARIO_FORMAT}. Update it.")
    unused = [name for name in found if name not in ("Q", *SETTINGS, *LAYOUT, *OURS)]
    if unused and not {"noise", "power"} <= found.keys() | given.keys():
        warnings.append(
            f"the file's {values.listed(unused)}: not used. "
            f"Settings are read from {values.listed(SETTINGS)}."
        )
    settings: dict[str, Any] = {}
    for name in SETTINGS:
        if name in found and name not in given:
            axis = "station" if name in ("power", "antennas") else "user"
            kept = selection.stations if axis == "station" else selection.users
            length = opened.source.length(axis)
            settings[name] = values.per_station(name, _numbers(found, name), length)[kept]
    if any(opened.source.axes[at] == "antenna" for at in selection.picks):
        settings.pop("antennas", None)
    if all(name in found for name in LAYOUT):
        settings["layout"] = _layout(found, selection, opened.source.length("station"))
    if "scenario_format" in found and "about" in found:
        settings |= _about(found["about"])
        every = np.arange(opened.source.length("station"))
        if settings["links"] and not np.array_equal(selection.stations, every):
            warnings.append("its backhaul links are left out, as the stations have new numbers.")
            del settings["links"]
    return settings


def _layout(found: dict[str, Variable], selection: Selection, stations: int) -> Layout | None:
    xy_m, azimuth_deg, user_xy_m, spacing = (_numbers(found, name) for name in LAYOUT)
    whole = Layout(xy_m, azimuth_deg, user_xy_m, spacing.squeeze().tolist())
    if len(whole.azimuth_deg) != stations or selection.users.max() >= stations:
        raise InputError(f"its layout places {len(whole.azimuth_deg)} stations, not {stations}.")
    if len(selection.stations) != len(selection.users):
        return None
    return Layout(
        whole.station_xy_m[selection.stations],
        whole.azimuth_deg[selection.stations],
        whole.user_xy_m[selection.users],
        whole.spacing_wavelengths,
    )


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
