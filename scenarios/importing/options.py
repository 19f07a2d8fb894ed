"""The options of an import, and the presets that fill them in for well-known producers."""

# ruff: noqa: RUF009  (_reading and _holding return dataclass fields)

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from cobeam_base import values
from cobeam_base.errors import InputError

SAMPLE_AXES = ("sample", "time", "subcarrier")
PICKED_AXES = ("drop", "rx-antenna", "carrier")  # their entries are different channels
AXES = ("station", "user", "antenna", *SAMPLE_AXES, "path", *PICKED_AXES, "cell", "complex")
SERVING_RULES = ("strongest", "cell")
CONVENTIONS = ("transpose", "hermitian")
SCENARIO_AXES = ("station", "user", "antenna", "antenna")
SETTINGS = ("noise", "power", "outage", "weights", "antennas")  # the arrays beside Q


class Preset(NamedTuple):
    axes: str
    convention: str = "transpose"
    for_paths: str = ""  # the presets for the producer's paths or taps, which have as many axes


_SIONNA = "user,rx-antenna,station,antenna"
_QUADRIGA = "user,station,rx-antenna,antenna"
_DEEPMIMO = "station,user,rx-antenna,antenna"
PRESETS = {
    "sionna": Preset(f"drop,{_SIONNA},time,subcarrier", for_paths="sionna-cir or sionna-taps"),
    "sionna-cir": Preset(f"drop,{_SIONNA},path,time", for_paths="sionna-taps"),
    "sionna-taps": Preset(f"drop,{_SIONNA},time,path"),
    "sionna-rt": Preset(f"{_SIONNA},time,subcarrier", for_paths="sionna-rt-cir or sionna-rt-taps"),
    "sionna-rt-cir": Preset(f"{_SIONNA},path,time", for_paths="sionna-rt-taps"),
    "sionna-rt-taps": Preset(f"{_SIONNA},time,path"),
    "quadriga": Preset(f"{_QUADRIGA},subcarrier,time", for_paths="quadriga-coeff"),
    "quadriga-coeff": Preset(f"{_QUADRIGA},path,time"),
    "deepmimo": Preset(f"{_DEEPMIMO},subcarrier", for_paths="deepmimo-paths"),
    "deepmimo-paths": Preset(f"{_DEEPMIMO},path"),
    "mimo-book": Preset("antenna,antenna,user,cell,station", "hermitian"),
}


def _reading(kind: Any, placeholder: str, text: str) -> Any:
    return field(default=None, metadata={"reading": (kind, placeholder, text)})


def _holding(kind: Any, placeholder: str, text: str) -> Any:
    return field(default=None, metadata={"holding": (kind, placeholder, text)})


@dataclass
class ImportOptions:
    """How to read a data file. Each field is a flag, a keyword of `load` and a key in TOML.

    A field states its flag's type, placeholder and help. Python and TOML may also give lists.
    """

    preset: str | None = _reading(
        str, "NAME", f"The producer's axes and convention: {', '.join(PRESETS)}."
    )
    axes: Any = _reading(
        str,
        "NAMES",
        f"One name for each axis, with commas: {', '.join(AXES)}. Covariances have antenna twice. "
        "Files and cells come first.",
    )
    convention: str | None = _reading(
        str, "NAME", "transpose if a user receives h^T w, hermitian if h^H w."
    )
    variable: Any = _reading(
        list[str], "NAME", "The array to read: H, data.H, or several, as H1,H2 or 'H*'."
    )
    stations: Any = _reading(str, "LIST", "The stations to keep, from 0, such as 0,2 or 0:4.")
    users: Any = _reading(str, "LIST", "The user of each station, or with --serving those to keep.")
    serving: Any = _reading(
        str, "LIST", "Each user's station, such as 0,0,1,1. Or strongest; or cell, by that axis."
    )
    select: Any = _reading(
        list[str], "AXIS=LIST", "Keep part of an axis, as time=0:8 or rx-antenna=0. Repeatable."
    )
    drop: int | None = _reading(int, "N", "The drop to read, from 0.")
    average: Any = _reading(list[str], "AXIS", "Treat drop or rx-antenna as more samples.")
    subcarriers: int | None = _reading(
        int, "N", "The total of subcarriers by which the producer divided the power."
    )
    hold_out: float | None = _holding(float, "SHARE", "The share to hold back, such as 0.5.")
    hold_out_axis: str | None = _holding(str, "AXIS", "The axis to cut; time by default.")
    hold_out_blocks: Any = _holding(int, "N", "How many contiguous blocks; 1 by default.")

    def __post_init__(self) -> None:
        if self.preset is not None:
            self.preset = values.word("preset", self.preset, PRESETS)
            self.convention = self.convention or PRESETS[self.preset].convention
        if self.convention is not None:
            self.convention = values.word("convention", self.convention, CONVENTIONS)
        self.axes = _words("axes", self.axes)
        self.variable = _words("variable", self.variable)
        self.average = [
            values.word("axis to average", name, ("drop", "rx-antenna"))
            for name in _words("average", self.average)
        ]
        self.select = _selections(self.select)
        if isinstance(self.serving, str) and self.serving.strip().isalpha():
            self.serving = values.word("--serving", self.serving, SERVING_RULES)
        elif isinstance(self.serving, Iterable) and not isinstance(self.serving, str):
            self.serving = values.reals("serving", list(self.serving)).ravel().tolist()
        if self.drop is not None:
            self.drop = values.whole("drop", self.drop)
        if self.subcarriers is not None:
            self.subcarriers = values.whole("subcarriers", self.subcarriers, 1, 1e9)
        self._check_hold_out()

    def _check_hold_out(self) -> None:
        blocks = 1 if self.hold_out_blocks is None else self.hold_out_blocks
        self.hold_out_blocks = values.whole("hold_out_blocks", blocks, 1)
        if self.hold_out is None:
            if self.hold_out_axis is not None or self.hold_out_blocks != 1:
                raise InputError("give --hold-out too: the share to hold back, such as 0.5.")
        elif not 0 < values.real("hold_out", self.hold_out) < 1:
            raise InputError("--hold-out is a share strictly between 0 and 1, such as 0.5.")


IMPORT_KEYS = tuple(option.name for option in fields(ImportOptions))


def flags(group: str) -> dict[str, tuple[Any, str, str]]:
    """The type, placeholder and help of each option of a group: reading or holding."""
    return {one.name: one.metadata[group] for one in fields(ImportOptions) if group in one.metadata}


def _words(name: str, value: Any) -> list[str]:
    if value is None:
        return []
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{name} must be a name or a list of names, not {values.shown(value)}.")
    return [word.strip() for item in items for word in re.split("[,;]", item) if word.strip()]


def _selections(value: Any) -> dict[str, Any]:
    """From {"time": "0:8"}, or from ["time=0:8"] as the command line gives it."""
    if value is None:
        return {}
    if isinstance(value, dict):
        return {str(axis): picks for axis, picks in value.items()}
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) and item.count("=") == 1 for item in items):
        raise InputError(f"select needs AXIS=INDICES, such as time=0:8, not {values.shown(value)}.")
    pairs = dict(item.split("=") for item in items)
    if len(pairs) < len(items):
        raise InputError("select names one axis twice. Join the indices, as in time=0:4,8:12.")
    return pairs
