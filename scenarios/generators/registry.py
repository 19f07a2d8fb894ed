"""The models that scenarios are drawn from, and their options.

Each option is a flag of `scenario new`, a key of TOML files and studies, and a keyword of
`cobeam.generate`. `cobeam --help` reads this table, so it imports neither NumPy nor a generator.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, options_of

COUNT = (1, math.inf)
USUAL_TILT_DEG = 12
MICRO_DISTANCE_M, MICRO_HEIGHT_M = 200, 10
Points = Path | str | Iterable[Iterable[float]]
"""Rows of coordinates. A generator gets the rows of a file, and never its path."""


def _antennas(name: str, value: object) -> object:
    is_planar = isinstance(value, str) and re.search("[xX×]", value)
    return value if is_planar else values.typed(name, value)


@dataclass(frozen=True, kw_only=True)
class CellOptions(Options):
    HEADING = "For every model"

    antennas: str | int | Iterable[int] = option(
        8,
        "At each station. hex: also one number each. uma, umi: also 4x8 (rows x columns), or 4x8x2 "
        "(dual-polarised).",
        check=_antennas,
    )
    users_per_cell: int = option(1, "Users that each station serves.", within=COUNT)


@dataclass(frozen=True, kw_only=True)
class RandomOptions(CellOptions):
    HEADING = "For random"

    stations: int = option(
        4, "How many. uma, umi: in place of rings.", within=COUNT, heading="For random, uma, umi"
    )
    snr_db: float = option(10, "Power over noise.", within=(-200, 200))
    eta: float = option(0.4, "Cross link strength.", within=(0, 1e6))
    rank: int | None = option(None, "Of each covariance; full by default.", within=COUNT)


@dataclass(frozen=True, kw_only=True)
class GridOptions(CellOptions):
    HEADING = "For hex, uma, umi"

    rings: int | None = option(None, "Of sites: 1 (the default) is 21 cells.", within=(0, 1e6))
    sites: Points | None = option(None, "A table of x, y and perhaps azimuth.", "FILE")
    users: Points | None = option(None, "A table of x, y (hex: station by station).", "FILE")
    site_distance_m: float = option(
        500, f"Between neighbouring sites. Under umi: {MICRO_DISTANCE_M}.", within=(100, 1e5)
    )
    carrier_ghz: float = option(3.5, "The carrier frequency.", within=(0.5, 100))
    bandwidth_mhz: float = option(20, "Sets the noise.", within=(1e-3, 1e4))
    height_m: float = option(25, f"Of the stations. Under umi: {MICRO_HEIGHT_M}.", within=(2, 300))
    tilt_deg: float | None = option(
        None, f"Downwards; {USUAL_TILT_DEG} by default. uma, umi: of a subarray.", within=(-90, 90)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rings is not None and self.sites is not None:
            raise InputError("give rings or sites, not both.")

    @property
    def ring_count(self) -> int:
        return 1 if self.rings is None else self.rings

    @property
    def downtilt_deg(self) -> float:
        return USUAL_TILT_DEG if self.tilt_deg is None else self.tilt_deg


@dataclass(frozen=True, kw_only=True)
class HexOptions(GridOptions):
    HEADING = "For hex"

    spacing_wavelengths: float = option(0.5, "Between antennas.", within=(0.01, 10))


@dataclass(frozen=True, kw_only=True)
class UrbanOptions(GridOptions):
    HEADING = "For uma, umi"

    stations: int | None = option(None, "How many, in place of rings.", within=(1, 1e7))
    subarray: int = option(1, "Elements of a column behind each port, which tilt it.", within=COUNT)
    indoor_share: float = option(0.8, "Of the users.", within=(0, 1))
    keep_links: int = option(64, "Each user's strongest; the rest is bounded.", within=COUNT)
    rayleigh: bool = option(False, "No direct rays: the same covariances, with Rayleigh fading.")
    speed_kmh: float = option(0, "Of the users, in a track or at a later instant.", within=(0, 500))
    track_m: float = option(100, "Moving users turn back after this far.", within=(0.01, 1e4))
    lobes: str = option(
        "frozen", "Lobes and line of sight, as users move.", choices=("frozen", "drifting")
    )
    time_s: float = option(0, "The instant to take, of moving users.", within=(0, 1e9))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stations is not None and (self.rings is not None or self.sites is not None):
            raise InputError("give only one of stations, rings and sites.")


@dataclass(frozen=True, kw_only=True)
class MicroOptions(UrbanOptions):
    site_distance_m: float = MICRO_DISTANCE_M
    height_m: float = MICRO_HEIGHT_M


@dataclass(frozen=True, kw_only=True)
class AnyModelOptions(RandomOptions, UrbanOptions, HexOptions):
    """The flags of `scenario new` and the keywords of `generate`. Each model takes only its own."""

    seed: int = option(0, "The same seed gives the same scenario.", heading=CellOptions.HEADING)


@dataclass(frozen=True)
class Model:
    generator: str
    """`module:function`, which takes the options and a seed, and returns a Scenario."""
    about: str
    options: type[Options]
    moving: str | None = None
    """For moving users: it also takes `times_s`, and returns a function from time to Scenario."""


_URBAN = "scenarios.generators.urban.city"
MODELS = {
    "random": Model("scenarios.generators.random:random_scenario", "the paper's", RandomOptions),
    "hex": Model("scenarios.generators.hexagonal:hex_scenario", "simpler macro", HexOptions),
    "uma": Model(f"{_URBAN}:uma", "3GPP urban macro", UrbanOptions, f"{_URBAN}:moving_uma"),
    "umi": Model(f"{_URBAN}:umi", "3GPP urban micro", MicroOptions, f"{_URBAN}:moving_umi"),
}


def models_with(name: str) -> list[str]:
    return [key for key, model in MODELS.items() if name in options_of(model.options)]
