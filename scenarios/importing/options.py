"""The options of an import, their presets, and the settings that overrule any scenario's own."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, spelt

Numbers = str | float | Iterable[float]
"""One number or several, perhaps typed as text."""

SAMPLE_AXES = ("sample", "time", "subcarrier")
PICKED_AXES = ("drop", "rx-antenna", "carrier")  # their entries are different channels
AXES = ("station", "user", "antenna", *SAMPLE_AXES, "path", *PICKED_AXES, "cell", "complex")
SERVING_RULES = ("strongest", "cell")
CONVENTIONS = ("transpose", "hermitian")
SCENARIO_AXES = ("station", "user", "antenna", "antenna")
MISNAMED = {
    "per_antenna": r"per_?ant",
    "noise": r"nois|sigma|snr|^n_?0",
    "power": r"pow|pwr|^p_?(t|tx|max|w|dbm)?(_dbm|_w)?$",
    "outage": r"outage|^eps",
    "weights": r"weight|priorit|^alpha",
    "serving": r"^serving",
}
"""What people call those arrays instead. The first match counts, so noise_power is a noise."""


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


def _words(name: str, value: object) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{name} must be a name or a list of names, not {values.shown(value)}.")
    return [word.strip() for item in items for word in re.split("[,;]", item) if word.strip()]


def _selections(name: str, value: object) -> Mapping[str, Numbers]:
    """From {"time": "0:8"}, or from ["time=0:8"] as the command line gives it."""
    if isinstance(value, dict):
        return {str(axis): picks for axis, picks in value.items()}
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) and item.count("=") == 1 for item in items):
        raise InputError(f"{name} needs AXIS=INDICES, such as time=0:8, not {values.shown(value)}.")
    pairs = dict(str(item).split("=") for item in items)
    if len(pairs) < len(items):
        raise InputError(f"{name} names one axis twice. Join the indices, as in time=0:4,8:12.")
    return pairs


def _axes_to_average(name: str, value: object) -> list[str]:
    return [values.word("axis to average", one, PICKED_AXES[:2]) for one in _words(name, value)]


def _serving(name: str, value: object) -> object:
    if isinstance(value, str):
        return values.word(name, value, SERVING_RULES) if value.strip().isalpha() else value
    listed = list(value) if isinstance(value, Iterable) else value
    return values.reals(name, listed).ravel().tolist()


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(Options):
    HEADING: ClassVar[str] = "Reading the data"

    preset: str | None = option(
        None, "The producer's axes and convention.", "NAME", choices=PRESETS
    )
    axes: Sequence[str] = option(
        [],
        f"One name for each axis, with commas: {', '.join(AXES)}. Covariances have antenna twice. "
        "Files and cells come first.",
        "NAMES",
        check=_words,
    )
    convention: str | None = option(
        None, "Whether a user receives h^T w or h^H w.", "NAME", choices=CONVENTIONS
    )
    variable: Sequence[str] = option(
        [], "The array to read: H, data.H, or several, as H1,H2 or 'H*'.", "NAME", check=_words
    )
    stations: Numbers | None = option(None, "Those to keep, from 0, such as 0,2 or 0:4.", "LIST")
    users: Numbers | None = option(
        None, "The user of each station, or, if serving is given, those to keep.", "LIST"
    )
    serving: Numbers | None = option(
        None, "Each user's station, such as 0,0,1,1; or strongest, or cell.", "LIST", check=_serving
    )
    select: dict[str, Numbers] = option(
        {}, "Keep part of an axis, as time=0:8.", "AXIS=LIST", check=_selections
    )
    drop: int | None = option(None, "The drop to read, from 0.", "N", within=(0, 1e9))
    average: Sequence[str] = option(
        [], "Treat drop or rx-antenna as more samples.", "AXIS", check=_axes_to_average
    )
    subcarriers: int | None = option(
        None, "The total by which the producer divided the power.", "N", within=(1, 1e9)
    )
    absent_links: bool = option(False, "A link that has no row in a table is absent.")


@dataclass(frozen=True, kw_only=True)
class ImportOptions(ReadingOptions):
    HEADING: ClassVar[str] = "Holding samples back for cobeam verify"

    estimate: str = option(
        "cautious",
        "How samples become covariances. The rates of the plain mean fail too often.",
        "NAME",
        choices=("cautious", "plain"),
        heading=ReadingOptions.HEADING,
    )
    hold_out: float | None = option(None, "The share to hold back, such as 0.5.", "SHARE")
    hold_out_axis: str | None = option(None, "The axis to cut; time by default.", "AXIS")
    hold_out_blocks: int = option(1, "How many contiguous blocks.", "N", within=(1, 1e9))

    def __post_init__(self) -> None:
        super().__post_init__()
        name = spelt("hold_out")
        if self.hold_out is None:
            if self.hold_out_axis is not None or self.hold_out_blocks != 1:
                raise InputError(f"give {name} too: the share to hold back, such as 0.5.")
        elif not 0 < self.hold_out < 1:
            raise InputError(f"{name} is a share strictly between 0 and 1, such as 0.5.")


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(Options):
    """These overrule what a model or a file gives."""

    HEADING: ClassVar[str] = "Settings (one number, or one for each station or user, with commas)"

    power: Numbers | None = option(None, "Each station's power limit, W.", "W", check=values.typed)
    power_dbm: Numbers | None = option(None, "The same in dBm.", "DBM", check=values.typed)
    per_antenna: bool | Iterable[bool] | None = option(
        None,
        "Also limit each antenna, to an equal share of that power.",
        check=lambda _, given: given,
    )
    noise: Numbers | None = option(None, "Noise power at each user, W.", "W", check=values.typed)
    noise_dbm: Numbers | None = option(None, "The same in dBm.", "DBM", check=values.typed)
    outage: Numbers | None = option(
        None, "The target; 0.1 by default.", "SHARE", check=values.typed
    )
    weights: Numbers | None = option(None, "Equal by default.", "LIST", check=values.typed)
    loading_db: float | None = option(
        None, "Diagonal loading of the cross links, such as -30.", "DB", within=(-200, 0)
    )
    keep_links: int | None = option(
        None, "Keep each user's N strongest links, and bound the rest. uma, umi: 64.", "N"
    )
    name: str | None = option(None, "A name for tables and plots.", "TEXT")


def check_stated(
    keys: Iterable[str],
    beside_Q: Collection[str],
    needs_convention: bool,
    by_hand: bool = False,
    advice: str = "Import it with",
) -> list[str]:
    """Refuse data of which neither the options' `keys` nor the file state all that decides rates.

    A scenario that was written `by_hand` has defaults instead, and gets a note that names them.
    In either, an array beside Q must not look like a setting that is not stated.
    """
    stated = {*beside_Q, *(key.removesuffix("_dbm") for key in keys)}
    for name in beside_Q:
        meant = next((key for key, like in MISNAMED.items() if re.search(like, name, re.I)), None)
        if meant and meant not in stated:
            unit = ", in W" if meant in ("noise", "power") else ""
            raise InputError(
                f"its array {name} would not be read. If it gives the {meant}, name it "
                f"{meant}{unit}. If not, remove it, or import the file with {spelt(meant)}."
            )
    defaults = {name: f"a {name} of 1 W" for name in ("power", "noise") if name not in stated}
    fixes = [f"{spelt(n)} in W (1 for normalised data) or {spelt(f'{n}_dbm')}" for n in defaults]
    if needs_convention:
        defaults["convention"] = "users who receive hᴴw"
        fixes.append(
            f"{spelt('convention', 'transpose')} if a user with the channel h receives hᵀw "
            "(y = H x, as most simulators and measurements have it), or hermitian for hᴴw"
        )
    if defaults and not by_hand:
        raise InputError(
            f"nothing states the {' or the '.join(defaults)}, and a guess would give rates that do "
            f"not hold. {advice} {'; and '.join(fixes)}."
        )
    taken = ", ".join(defaults.values())
    return [f"The file leaves these to their defaults: {taken}."] if defaults else []
