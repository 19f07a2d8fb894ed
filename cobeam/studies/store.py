"""A sweep's folder: `sweep.json` says what the study is, and `parts/` holds each task's answer."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from cobeam.studies.manifest import MANIFEST, Manifest, read_manifest
from cobeam.studies.records import Records
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import check_writable, write_atomic
from cobeam_base.locks import locked

_PART = re.compile(r"(\d+)-(\d+)-(\d+)\.msgpack")
_CLAIM = ".writer"


class Store:
    """A folder to read, which a sweep may still be writing."""

    def __init__(self, folder: Path, manifest: Manifest):
        self.folder, self.manifest = folder, manifest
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
        return cls(path.parent, read_manifest(path))

    @property
    def methods(self) -> list[str]:
        return [*self.manifest.methods, *self.manifest.imported]

    def parts(self, point: int, method: int) -> Iterator[Records]:
        for first in sorted(self._firsts[point, method]):
            if not (part := self._read(point, method, first)):
                raise InputError(
                    f"{self._path(point, method, first)} is damaged, or of another study. "
                    "Run the sweep again to mend it."
                )
            yield part

    def records(self, point: int, method: int) -> Records:
        return Records.joined(list(self.parts(point, method)))

    def _path(self, point: int, method: int, first: int) -> Path:
        return self.folder / "parts" / f"{point}-{method}-{first}.msgpack"

    def _read(self, point: int, method: int, first: int) -> Records | None:
        try:
            data = self._path(point, method, first).read_bytes()
            return Records.from_bytes(data, self.manifest.stamp)
        except (OSError, ValueError):
            return None


class Writer(Store):
    """The folder of a running sweep.

    Its lock keeps a second sweep out, but not if the folder is deleted and made again. So it also
    leaves a claim there, and looks for that before each write.
    """

    def __init__(self, folder: Path, manifest: Manifest):
        super().__init__(folder, manifest)
        self._claim = os.urandom(8).hex().encode()
        write_atomic(folder / _CLAIM, self._claim)

    def check_claim(self) -> None:
        with contextlib.suppress(OSError):
            if (self.folder / _CLAIM).read_bytes() == self._claim:
                return
        raise RunError(f"{self.folder} was deleted or replaced while this sweep ran. Run it again.")

    def save_manifest(self, manifest: Manifest) -> None:
        self.check_claim()
        self.manifest = manifest
        write_atomic(self.folder / MANIFEST, manifest.to_json())

    def save(self, point: int, method: int, records: Records) -> None:
        self.check_claim()
        first = int(records["draw"][0])
        write_atomic(self._path(point, method, first), records.to_bytes(self.manifest.stamp))
        self._firsts[point, method].add(first)

    def held(self, point: int, method: int) -> list[range]:
        """The draws that are saved. A part that is unsound, or would count twice, is deleted."""
        held = [range(0)]
        for first in sorted(self._firsts[point, method]):
            part = self._read(point, method, first)  # a power cut can leave one empty
            if (
                not part
                or first < held[-1].stop
                or first + len(part) > self.manifest.study["draws"]
            ):
                self._delete(point, method, first)
            elif first == held[-1].stop:
                held[-1] = range(held[-1].start, first + len(part))
            else:
                held.append(range(first, first + len(part)))
        return held

    def forget(self, method: int) -> None:
        for point in range(len(self.manifest.points)):
            for first in list(self._firsts[point, method]):
                self._delete(point, method, first)

    def _delete(self, point: int, method: int, first: int) -> None:
        self._path(point, method, first).unlink(missing_ok=True)
        self._firsts[point, method].remove(first)


@contextlib.contextmanager
def writing(folder: Path, manifest: Manifest, warn: Callable[[str], None]) -> Iterator[Writer]:
    """Start a folder, or take up one that holds this same study, and keep other sweeps out."""
    path = check_writable(folder / MANIFEST)
    if not path.exists() and any(not entry.name.startswith(".") for entry in folder.glob("*")):
        raise InputError(f"{folder} is not empty, and holds no sweep. Give --out a new folder.")
    with locked(folder, f"another sweep is running in {folder}. Give --out a new folder, or wait."):
        old = read_manifest(path) if path.exists() else replace(manifest, stamp=manifest.digest())
        if difference := old.difference(manifest):
            raise InputError(
                f"{folder} holds a different study: {difference}. "
                "Give --out a new folder, or delete that one."
            )
        if old.version != manifest.version:
            warn(f"{folder} was begun by cobeam {old.version}. Its saved runs are kept.")
        store = Writer(folder, old)
        for method, (name, algorithm) in enumerate(manifest.algorithms.items()):
            if old.code.get(algorithm) != manifest.code.get(algorithm):
                warn(f"{name} is run again: the folder cannot show that its code is unchanged.")
                store.forget(method)
        kept = replace(manifest, imported=old.imported, version=old.version, stamp=old.stamp)
        store.save_manifest(kept)
        yield store
        store.check_claim()
        (folder / _CLAIM).unlink()
