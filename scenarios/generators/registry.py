"""The models that scenarios are drawn from, and their settings.

Each setting is a flag of `scenario new`, a key of TOML files and studies, and a keyword of
`cobeam.generate`. `cobeam --help` reads this table, so it imports neither NumPy nor a generator.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
        if self.kind is bool:
            return values.switch(name, value)
        if value is None or self.kind not in (int, float):
            return value
        return (values.whole if self.kind is int else values.real)(name, value, *self.within)


@dataclass(frozen=True)
class Model:
    generator: str
    """`module:function`, which takes every setting and `seed` by name, and returns a Scenario."""
    about: str
    settings: Mapping[str, Setting]
    moving: str | None = None
    """For moving users: it also takes `times_s`, and returns a function from time to Scenario."""

    def arguments(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting: the table's value, checked, or else the default."""
        settings = self.settings.items()
        return {name: one.checked(name, table.get(name, one.default)) for name, one in settings}


_CELL = {
    "antennas": Setting(
        str,
        8,
        "At each station. hex: also one number each. uma, umi: also 4x8 (rows x columns), or 4x8x2 "
        "(dual-polarised).",
    ),
    "users_per_cell": Setting(int, 1, "Users that each station serves."),
}
_RANDOM = {
    **_CELL,
    "stations": Setting(int, 4, "How many."),
    "snr_db": Setting(float, 10, "Power over noise.", (-200, 200)),
    "eta": Setting(float, 0.4, "Cross link strength.", (0, 1e6)),
    "rank": Setting(int, None, "Of each covariance; full by default."),
}
_GRID = {
    **_CELL,
    "rings": Setting(int, None, "Of sites: 1 (the default) is 21 cells, 2 is 57.", (0, 1e6)),
    "sites": Setting(Path, None, "A CSV of x, y and perhaps azimuth, in place of rings."),
    "users": Setting(Path, None, "A CSV of x, y: the users (hex: station by station)."),
    "site_distance_m": Setting(float, 500, "Between neighbouring sites.", (100, 1e5)),
    "carrier_ghz": Setting(float, 3.5, "The carrier frequency.", (0.5, 100)),
    "bandwidth_mhz": Setting(float, 20, "Sets the noise.", (1e-3, 1e4)),
    "height_m": Setting(float, 25, "Of the stations.", (2, 300)),
    "tilt_deg": Setting(float, 12, "Downwards. uma, umi: of each subarray.", (-90, 90)),
}
_HEX = {
    **_GRID,
    "spacing_wavelengths": Setting(float, 0.5, "Between antennas.", (0.01, 10)),
}
_UMA = {
    **_GRID,
    "tilt_deg": replace(_GRID["tilt_deg"], default=None),
    "subarray": Setting(int, 1, "Elements of a column behind each port, tilted by their phases."),
    "indoor_share": Setting(float, 0.8, "Of the users.", (0, 1)),
    "keep_links": Setting(int, 64, "Each user's strongest; the rest is bounded."),
    "rayleigh": Setting(bool, False, "No direct rays: the same covariances, with Rayleigh fading."),
    "speed_kmh": Setting(float, 0, "Of the users, for cobeam track or --time-s.", (0, 500)),
    "track_m": Setting(float, 100, "Moving users turn back after this far.", (0.01, 1e4)),
    "lobes": Setting(str, "frozen", "As users move, lobes and line of sight: frozen or drifting."),
    "time_s": Setting(float, 0, "The instant to take, of moving users.", (0, 1e9)),
}
_UMI = {
    **_UMA,
    "site_distance_m": replace(_GRID["site_distance_m"], default=200),
    "height_m": replace(_GRID["height_m"], default=10),
}
_URBAN = "scenarios.generators.urban.scenario"
MODELS = {
    "random": Model("scenarios.generators.random:random_scenario", "the paper's", _RANDOM),
    "hex": Model("scenarios.generators.hexagonal:hex_scenario", "a simple macro network", _HEX),
    "uma": Model(f"{_URBAN}:uma", "3GPP urban macro", _UMA, moving=f"{_URBAN}:moving_uma"),
    "umi": Model(f"{_URBAN}:umi", "3GPP urban micro", _UMI, moving=f"{_URBAN}:moving_umi"),
}


def models_with(setting: str) -> list[str]:
    return [name for name, model in MODELS.items() if setting in model.settings]
