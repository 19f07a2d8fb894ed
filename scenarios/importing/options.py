"""The options of an import, and the presets that fill them in for well-known producers."""

import re
from dataclasses import dataclass, field, fields
from typing import Any

from cobeam_base import values
from cobeam_base.errors import InputError

SAMPLE_AXES = ("sample", "time", "subcarrier")
AXES = ("station", "user", "antenna", "rx-antenna", "drop", "path", "cell", *SAMPLE_AXES)
CONVENTIONS = ("transpose", "hermitian")
SCENARIO_AXES = ("station", "user", "antenna", "antenna")
SETTINGS = ("noise", "power", "outage", "weights", "antennas")  # the arrays beside Q

_SIONNA = "user,rx-antenna,station,antenna"
_QUADRIGA = "user,station,rx-antenna,antenna"
PRESETS = {
    "sionna": (f"drop,{_SIONNA},time,subcarrier", "transpose"),
    "sionna-cir": (f"drop,{_SIONNA},path,time", "transpose"),
    "sionna-rt": (f"{_SIONNA},time,subcarrier", "transpose"),
    "sionna-rt-cir": (f"{_SIONNA},path,time", "transpose"),
    "quadriga": (f"{_QUADRIGA},subcarrier,time", "transpose"),
    "quadriga-coeff": (f"{_QUADRIGA},path,time", "transpose"),
    "deepmimo": ("station,user,rx-antenna,antenna,subcarrier", "transpose"),
    "mimo-book": ("antenna,antenna,user,cell,station", "hermitian"),
}


@dataclass
class ImportOptions:
    """How to read a data file. Each field is a flag of `scenario import` and a key in TOML."""

    preset: str | None = None
    axes: Any = ()
    convention: str | None = None
    variable: Any = ()
    stations: Any = None
    users: Any = None
    select: Any = field(default_factory=dict)
    drop: int | None = None
    average: Any = ()
    subcarriers: int | None = None
    hold_out: float | None = None
    hold_out_axis: str | None = None
    hold_out_blocks: int = 1

    def __post_init__(self) -> None:
        if self.preset is not None:
            self.preset = values.word("preset", self.preset, PRESETS)
            self.convention = self.convention or PRESETS[self.preset][1]
        if self.convention is not None:
            self.convention = values.word("convention", self.convention, CONVENTIONS)
        self.axes = _words("axes", self.axes)
        self.variable = _words("variable", self.variable)
        self.average = [
            values.word("axis to average", name, ("drop", "rx-antenna"))
            for name in _words("average", self.average)
        ]
        self.select = _selections(self.select)
        if self.drop is not None:
            self.drop = values.whole("drop", self.drop)
        if self.subcarriers is not None:
            self.subcarriers = values.whole("subcarriers", self.subcarriers, 1, 1e9)
        self._check_hold_out()

    def _check_hold_out(self) -> None:
        self.hold_out_blocks = values.whole("hold_out_blocks", self.hold_out_blocks, 1)
        if self.hold_out is None:
            if self.hold_out_axis is not None or self.hold_out_blocks != 1:
                raise InputError("give --hold-out too: the share to hold back, such as 0.5.")
        elif not 0 < values.real("hold_out", self.hold_out) < 1:
            raise InputError("--hold-out is a share strictly between 0 and 1, such as 0.5.")


IMPORT_KEYS = tuple(option.name for option in fields(ImportOptions))


def _words(name: str, value: Any) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{name} must be a name or a list of names, not {values.shown(value)}.")
    return [word.strip() for item in items for word in re.split("[,;]", item) if word.strip()]


def _selections(value: Any) -> dict[str, Any]:
    """From {"time": "0:8"}, or from ["time=0:8"] as the command line gives it."""
    if isinstance(value, dict):
        return {str(axis): picks for axis, picks in value.items()}
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) and item.count("=") == 1 for item in items):
        raise InputError(f"select needs AXIS=INDICES, such as time=0:8, not {values.shown(value)}.")
    pairs = dict(item.split("=") for item in items)
    if len(pairs) < len(items):
        raise InputError("select names one axis twice. Join the indices, as in time=0:4,8:12.")
    return pairs
