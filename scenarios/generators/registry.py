"""The models that scenarios are drawn from, and their settings.

Each setting is a flag of `scenario new`, a key of TOML files and studies, and a keyword of
`cobeam.generate`. `cobeam --help` reads this table, so it imports neither NumPy nor a generator.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobeam_base import values


@dataclass(frozen=True)
class Setting:
    kind: type
    """How a flag's text is read. A Path names a table of coordinates."""
    default: Any
    help: str
    within: tuple[float, float] = (1, math.inf)
    """The range of an int or a float. The generator checks the other kinds."""

    def checked(self, name: str, value: Any) -> Any:
        if value is None or self.kind not in (int, float):
            return value
        return (values.whole if self.kind is int else values.real)(name, value, *self.within)


@dataclass(frozen=True)
class Model:
    generator: str
    """`module:function`, which takes every setting and `seed` by name, and returns a Scenario."""
    about: str
    settings: Mapping[str, Setting]

    def arguments(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting: the table's value, checked, or else the default."""
        settings = self.settings.items()
        return {name: one.checked(name, table.get(name, one.default)) for name, one in settings}


_CELL = {
    "antennas": Setting(str, 8, "At each station; hex takes one number for each too."),
    "users_per_cell": Setting(int, 1, "Users that each station serves."),
}
_RANDOM = {
    **_CELL,
    "stations": Setting(int, 4, "How many."),
    "snr_db": Setting(float, 10, "Power over noise.", (-200, 200)),
    "eta": Setting(float, 0.4, "Cross link strength.", (0, 1e6)),
    "rank": Setting(int, None, "Of each covariance; full by default."),
}
_HEX = {
    **_CELL,
    "rings": Setting(int, None, "Of sites: 1 (the default) is 21 cells, 2 is 57.", (0, 1e6)),
    "sites": Setting(Path, None, "A CSV of x, y and perhaps azimuth, in place of rings."),
    "users": Setting(Path, None, "A CSV of x, y: the users, station by station."),
    "site_distance_m": Setting(float, 500, "Between neighbouring sites.", (100, 1e5)),
    "carrier_ghz": Setting(float, 3.5, "The carrier frequency.", (0.5, 100)),
    "bandwidth_mhz": Setting(float, 20, "Sets the noise.", (1e-3, 1e4)),
    "height_m": Setting(float, 25, "Of the stations.", (2, 300)),
    "tilt_deg": Setting(float, 12, "Downwards.", (-90, 90)),
    "spacing_wavelengths": Setting(float, 0.5, "Between antennas.", (0.01, 10)),
}
MODELS = {
    "random": Model("scenarios.generators.random:random_scenario", "the paper's", _RANDOM),
    "hex": Model("scenarios.generators.hexagonal:hex_scenario", "a simple macro network", _HEX),
}


def models_with(setting: str) -> list[str]:
    return [name for name, model in MODELS.items() if setting in model.settings]
