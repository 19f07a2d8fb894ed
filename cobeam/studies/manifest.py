"""`sweep.json`: which study a folder holds, and whether another may go on with it."""

import hashlib
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from scenarios.importing.text import read_json

FORMAT = 2
MANIFEST = "sweep.json"
_MAY_CHANGE = ("name", "compare", "draws")  # of a study's keys, those that change no saved row


@dataclass(frozen=True)
class Manifest:
    study: dict[str, Any]
    axes: list[str]
    points: list[list[Any]]
    methods: list[str]
    imported: list[str]
    """Methods whose beams were made elsewhere. They are numbered after `methods`."""
    version: str
    """The release that began the sweep."""
    data: str
    """A digest of the files that the draws come from."""
    code: dict[str, str]
    """A digest of each user's method, by its class."""
    stamp: str = ""
    """What every part of this study carries. Those of a sweep begun in format 1 carry none."""
    format: int = FORMAT

    @property
    def algorithms(self) -> dict[str, str]:
        """Each method's algorithm or class, by its name in the study."""
        listed = self.study["grid"]["algorithm"]
        found = (one["algorithm"] if isinstance(one, dict) else one for one in listed)
        return dict(zip(self.methods, found, strict=True))

    def digest(self) -> str:
        """Of all that decides a row."""
        study = {key: value for key, value in self.study.items() if key not in _MAY_CHANGE}
        text = json.dumps([study, self.axes, self.data, self.code], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def to_json(self) -> str:
        return json.dumps({"format": self.format, **asdict(self)}, indent=1) + "\n"

    def difference(self, new: "Manifest") -> str | None:
        """Why the study of `new` cannot go on with the rows of this one."""
        for key, value in new.study.items():
            if key not in _MAY_CHANGE and self.study.get(key) != value:
                if isinstance(value, dict):
                    return f"its [{key}] differs"
                return f"it has {key} = {self.study.get(key)}, not {value}"
        if new.study["draws"] < self.study["draws"]:
            return f"it has draws = {self.study['draws']}, which may only rise"
        if (self.axes, self.points) != (new.axes, new.points):
            return "its grid is in another order"
        if self.data != new.data:
            return "its data files have changed"
        # Format 1 made the digest in another way, so there a difference tells nothing.
        if self.code != new.code and self.format > 1:
            return "the code of your method has changed, or that of a module which it imports"
        return None


def read_manifest(path: Path) -> Manifest:
    found = read_json(path)
    if isinstance(found, dict) and found.get("format", 1) not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has sweep format {found['format']!r}, and this cobeam reads formats up to "
            f"{FORMAT}. Upgrade cobeam."
        )
    try:
        given = {"format": 1, "stamp": "", **found}
        manifest = Manifest(**{item.name: given[item.name] for item in fields(Manifest)})
        names = [*manifest.axes, *manifest.methods, *manifest.imported, *manifest.code]
        sound = (
            all(isinstance(name, str) for name in (*names, *manifest.algorithms.values()))
            and all(len(point) == len(manifest.axes) for point in manifest.points)
            and manifest.study["draws"] > 0 <= manifest.study["compare"]["target"]
            and bool(manifest.points and manifest.methods)
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(f"{path} is damaged. Run the sweep again, into a new folder.")
    return manifest
