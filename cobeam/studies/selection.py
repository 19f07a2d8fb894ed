"""Which methods and grid points a figure or a table shows, and what it calls them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cobeam.studies.statistics import METRICS, metric_of
from cobeam.studies.store import Label
from cobeam_base import values
from cobeam_base.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "eta": "Cross link strength η",
    "stations": "Stations K",
    "antennas": "Antennas Nt",
    "outage": "Outage target ε",
    "bits": "Bits per value",
    "power": "Power (W)",
    "noise": "Noise (W)",
    "objective": "Utility",
    "samples": "Channel samples",
    "users_per_cell": "Users per cell",
}
_UNITS = {"db": "dB", "dbm": "dBm", "ms": "ms", "mbps": "Mbit/s", "m": "m", "deg": "degrees"}
_UNITS |= {"ghz": "GHz", "mhz": "MHz", "kmh": "km/h"}

Methods = Sequence[str] | str | None
Panel = Mapping[str, Label | Sequence[Label]] | None
Labels = Mapping[str, str] | None


@dataclass(frozen=True)
class Selection:
    methods: list[str]
    """In the order in which they are shown."""
    levels: dict[str, list[Label]]
    """Those of each axis that are kept."""
    labels: dict[str, str]

    @classmethod
    def of(
        cls,
        algorithms: Sequence[str],
        levels: Mapping[str, list[Label]],
        methods: Methods = None,
        panel: Panel = None,
        labels: Labels = None,
        metrics: Sequence[str] = (),
    ) -> "Selection":
        """The user's choice among these algorithms, and these levels of each axis."""
        chosen = list(algorithms) if methods is None else _among("method", methods, algorithms)
        kept = dict(levels)
        for name, wanted in _table("panel", panel).items():
            axis = "objective" if name == "utility" else name  # as the grid's key is renamed
            if axis not in levels:
                raise values.unknown("axis", name, levels)
            kept[axis] = _among(f"value of {axis}", wanted, levels[axis])
        texts = [level for each in levels.values() for level in each if isinstance(level, str)]
        known = [*algorithms, *levels, *texts, *METRICS, *metrics]
        named = {name: str(text) for name, text in _table("labels", labels).items()}
        check_labels(named, chosen, known + [name for name in named if "rate_p" in name])
        return cls(chosen, kept, named)

    def rows(self, frame: "DataFrame") -> "DataFrame":
        """Those of a sweep's table that are chosen."""
        for column, kept in {"algorithm": self.methods, **self.levels}.items():
            frame = frame[frame[column].isin(kept)]
        return frame

    def label(self, name: Any) -> str:
        """Of a method, or of a level of an axis."""
        return self.labels.get(name, f"{name:g}" if isinstance(name, float) else str(name))

    def metric_label(self, metric: str) -> str:
        return self.labels.get(metric, metric_of(metric).label)

    def axis_label(self, axis: str) -> str:
        return self.labels.get(axis, axis_label(axis))


def check_labels(labels: Mapping[str, str], methods: Sequence[str], known: Sequence[str]) -> None:
    """Only `known` names can be given a label, and the `methods` shown must still differ."""
    values.only("name to label", labels, known)
    if len({str(labels.get(name, name)) for name in methods}) < len(methods):
        raise InputError("two methods have the same label. Give each its own.")


def axis_label(name: str) -> str:
    """A key of a study in words, with its unit."""
    words = name.removeprefix("parameters.").replace("_", " ").capitalize()
    stem, _, suffix = words.rpartition(" ")
    return _AXIS_LABELS.get(
        name, f"{stem} ({_UNITS[suffix]})" if stem and suffix in _UNITS else words
    )


def _table(name: str, given: object) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict, not {values.shown(given)}.")
    return given or {}


def _among(what: str, wanted: object, known: Sequence[Any]) -> list[Any]:
    """The entries of `known` that are wanted. A command line gives numbers as text."""
    spellings = {_plain(one): one for one in known}
    listed = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not listed:
        raise InputError(f"no {what} is chosen. Choose from: {values.listed(known, 30)}.")
    if strays := [one for one in listed if _plain(one) not in spellings]:
        raise values.unknown(what, strays[0], map(str, known))
    return list(dict.fromkeys(spellings[_plain(one)] for one in listed))


def _plain(value: Any) -> str:
    """One spelling for 1, 1.0 and "1"."""
    try:
        return repr(float(value))
    except (TypeError, ValueError, OverflowError):
        return str(value)
