"""Writing a deployment into a folder that may hold an earlier one, and the user's own files."""

import contextlib
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cobeam_base.errors import InputError
from cobeam_base.files import check_writable, write_atomic

_MANIFEST = ".cobeam-deploy"
_HEADING = "# Format 1. What cobeam deploy wrote here, and so may replace: SHA-256, then path."


class File(NamedTuple):
    content: bytes
    private: bool = False


def write_folder(folder: Path, files: Mapping[str, File]) -> None:
    """Write `files`. Only what an earlier call wrote, and nobody has changed, is replaced."""
    manifest = check_writable(folder / _MANIFEST)
    earlier = _unchanged(folder, manifest)
    for name in files.keys() - earlier.keys():
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not as cobeam deploy left it, and would be lost. "
                "Move it away, or give --out another folder."
            )
        check_writable(folder / name)
    new = {name: _digest(file.content) for name, file in files.items()}
    _record(manifest, earlier, new)  # both, so that a call that is cut short can be repeated
    for name, file in files.items():
        write_atomic(folder / name, file.content, private=file.private, flush=file.private)
    for name in earlier.keys() - files.keys():
        with contextlib.suppress(OSError):
            (folder / name).unlink()
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
    _record(manifest, new)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _unchanged(folder: Path, manifest: Path) -> dict[str, str]:
    found = {}
    with contextlib.suppress(OSError):
        for line in os.fsdecode(manifest.read_bytes()).split("\n")[1:]:
            digest, _, name = line.partition("  ")
            with contextlib.suppress(OSError, ValueError):
                path = folder / name
                inside = path.resolve().is_relative_to(folder.resolve()) and path.is_file()
                if inside and _digest(path.read_bytes()) == digest:
                    found[name] = digest
    return found


def _record(manifest: Path, *listings: Mapping[str, str]) -> None:
    lines = [f"{digest}  {name}" for listing in listings for name, digest in listing.items()]
    write_atomic(manifest, os.fsencode("\n".join([_HEADING, *lines, ""])), private=True)
