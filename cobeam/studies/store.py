"""A sweep's folder: `sweep.json` says what the study is, and `parts/` holds each task's answer."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from cobeam.studies.records import Records
from cobeam_base.errors import InputError
from cobeam_base.files import check_writable, write_atomic
from scenarios.importing.text import read_json

FORMAT = 1
MANIFEST = "sweep.json"
_PART = re.compile(r"(\d+)-(\d+)-(\d+)\.msgpack")
_COSMETIC = ("name", "compare")  # of a study's keys, those that change no result


@dataclass(frozen=True)
class Manifest:
    study: dict[str, Any]
    axes: list[str]
    points: list[list[Any]]
    methods: list[str]
    imported: list[str]
    """Methods whose beams were made elsewhere. They are numbered after `methods`."""
    version: str
    data: str
    """A digest of the files that the draws come from."""
    code: dict[str, str]
    """A digest of each user's method."""


class Store:
    def __init__(self, folder: str | os.PathLike[str], manifest: Manifest):
        self.folder, self.manifest = Path(folder), manifest
        self._firsts: dict[tuple[int, int], set[int]] = defaultdict(set)
        for path in self.folder.glob("parts/*.msgpack"):
            if found := _PART.fullmatch(path.name):
                point, method, first = map(int, found.groups())
                self._firsts[point, method].add(first)

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Store":
        path = Path(folder) if Path(folder).name == MANIFEST else Path(folder, MANIFEST)
        if not path.is_file():
            raise InputError(f"{folder} holds no sweep. Make one with: cobeam sweep STUDY.toml")
        return cls(path.parent, _read_manifest(path))

    @classmethod
    def begin(cls, folder: str | os.PathLike[str], manifest: Manifest) -> "Store":
        """Start a folder, or take up one that holds this same study."""
        path = check_writable(Path(folder, MANIFEST))
        if path.exists():
            old = _read_manifest(path)
            if difference := _difference(old, manifest):
                raise InputError(
                    f"{folder} holds a different study: {difference}. "
                    "Give --out a new folder, or delete that one."
                )
            manifest = replace(manifest, imported=old.imported)
        elif any(not entry.name.startswith(".") for entry in Path(folder).glob("*")):
            raise InputError(f"{folder} is not empty, and holds no sweep. Give --out a new folder.")
        store = cls(folder, manifest)
        store.save_manifest(manifest)
        return store

    @property
    def methods(self) -> list[str]:
        return [*self.manifest.methods, *self.manifest.imported]

    def save_manifest(self, manifest: Manifest) -> None:
        self.manifest = manifest
        text = json.dumps({"format": FORMAT, **asdict(manifest)}, indent=1)
        write_atomic(self.folder / MANIFEST, text + "\n")

    def save(self, point: int, method: int, first: int, data: bytes) -> None:
        write_atomic(self._path(point, method, first), data)
        self._firsts[point, method].add(first)

    def held(self, point: int, method: int) -> list[range]:
        """The draws that are saved. A part that is damaged, or would count twice, is deleted."""
        held: list[range] = []
        for first in sorted(self._firsts[point, method]):
            part = self._read(point, method, first)
            if part and first >= (held[-1].stop if held else 0):
                held.append(range(first, first + len(part)))
            else:  # a power cut can leave one empty
                self._path(point, method, first).unlink(missing_ok=True)
                self._firsts[point, method].remove(first)
        return held

    def parts(self, point: int, method: int) -> Iterator[Records]:
        for first in sorted(self._firsts[point, method]):
            if not (part := self._read(point, method, first)):
                path = self._path(point, method, first)
                raise InputError(f"{path} is damaged. Run the sweep again to mend it.")
            yield part

    def records(self, point: int, method: int) -> Records:
        return Records.joined(list(self.parts(point, method)))

    def _path(self, point: int, method: int, first: int) -> Path:
        return self.folder / "parts" / f"{point}-{method}-{first}.msgpack"

    def _read(self, point: int, method: int, first: int) -> Records | None:
        try:
            return Records.from_bytes(self._path(point, method, first).read_bytes())
        except (OSError, ValueError):
            return None


def _read_manifest(path: Path) -> Manifest:
    found = read_json(path)
    if isinstance(found, dict) and found.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{path} has sweep format {found['format']!r}, and this cobeam reads format {FORMAT}. "
            "Upgrade cobeam."
        )
    try:
        manifest = Manifest(**{item.name: found[item.name] for item in fields(Manifest)})
        names = [*manifest.axes, *manifest.methods, *manifest.imported]
        sound = (
            all(isinstance(name, str) for name in names)
            and all(len(point) == len(manifest.axes) for point in manifest.points)
            and manifest.study["draws"] > 0 <= manifest.study["compare"]["target"]
            and bool(manifest.points and manifest.methods)
        )
    except (KeyError, TypeError):
        sound = False
    if not sound:
        raise InputError(f"{path} is damaged. Run the sweep again, into a new folder.")
    return manifest


def _difference(old: Manifest, new: Manifest) -> str | None:
    for key, value in new.study.items():
        if key not in _COSMETIC and old.study.get(key) != value:
            if isinstance(value, dict):
                return f"its [{key}] differs"
            return f"it has {key} = {old.study.get(key)}, not {value}"
    reasons = {
        "its grid is in another order": (old.axes, old.points) != (new.axes, new.points),
        "its data files have changed": old.data != new.data,
        "the code of your method has changed": old.code != new.code,
        f"it was begun by cobeam {old.version}": old.version != new.version,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)
