"""Compose's setup service: it readies each role's volume, and the host's folder of results."""

import contextlib
import os
import shutil
import stat
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from cobeam.deploy import compose, keys
from cobeam.deploy.role import (
    BEAM_FILE,
    RESULT_FILE,
    ROLE_FILE,
    ROW_FILE,
    STATE_FOLDER,
    name_of,
    nodes_of,
    read_role,
)
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.locks import is_locked
from protocol.nodes import COORDINATOR


def set_up(
    volumes: Path, results: Path, stations: Path, owner: Path, roles: Path | None, city: Path | None
) -> str:
    """Begin a new run, from the role folders in `roles`, or else from a bundled example.

    Returns what it did, for the log.
    """
    # Compose runs setup again when one service is started, which must not end the run.
    if any(is_locked(state) for state in volumes.glob(f"*/{STATE_FOLDER}")):
        return "a run is under way, and is left as it is"
    if roles is None:
        with tempfile.TemporaryDirectory() as scratch:
            for path, content in compose.role_files(compose.example_deployment(city)).items():
                write_atomic(Path(scratch, path), content, flush=False)
            return set_up(volumes, results, stations, owner, Path(scratch), None)
    coordinator = read_role(roles / name_of(COORDINATOR))
    nodes = nodes_of(coordinator.job)
    if coordinator.continuous and all(_is_set_up(node, volumes, stations, roles) for node in nodes):
        return "the deployment goes on from its last epoch"
    secrets = {node: keys.new_secret() for node in nodes}
    public = {node: keys.public_of(secret) for node, secret in secrets.items()}
    _share(stations, owner)
    for node in nodes:
        source = roles / name_of(node)
        files: dict[str, bytes | str] = {
            ROLE_FILE: read_role(source).with_keys(public).to_json(),
            keys.SECRET_FILE: secrets[node] + "\n",
        }
        try:
            if node >= 0:
                _open_station(stations / name_of(node), source, owner, coordinator.continuous)
            if node >= 0 and not coordinator.continuous:
                files[ROW_FILE] = (source / ROW_FILE).read_bytes()
            _refill(volumes / name_of(node), files)
        except OSError as error:
            raise InputError(
                f"cannot set up {error.filename}: {error.strerror}. Run cobeam deploy again."
            ) from None
    _share(results, owner)
    done, earlier = "each role has a new key, and each station its own row", results / RESULT_FILE
    if not earlier.is_file():
        return done
    # Renamed, so that it is neither lost nor taken for this run's.
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(earlier.stat().st_mtime))
    kept = earlier.rename(earlier.with_stem(f"{earlier.stem}-{stamp}"))
    return f"the last result is now results/{kept.name}\n{done}"


def _is_set_up(node: int, volumes: Path, stations: Path, roles: Path) -> bool:
    name = name_of(node)
    try:
        is_same = replace(read_role(volumes / name), keys=None) == read_role(roles / name)
    except InputError:
        return False
    return is_same and (node < 0 or (stations / name / ROLE_FILE).is_file())


def _open_station(folder: Path, source: Path, owner: Path, continuous: bool) -> None:
    """The folder that a station shares with the host. An earlier beam must not pass for a new."""
    _share(folder, owner)
    for name in (BEAM_FILE, ROLE_FILE, ROW_FILE):
        (folder / name).unlink(missing_ok=True)
    if continuous:
        with contextlib.suppress(OSError):
            folder.chmod(0o770)  # it guards the row, which both the host's user and the role read
        for name in (ROW_FILE, ROLE_FILE):
            write_atomic(folder / name, (source / name).read_bytes())


def _share(folder: Path, owner: Path) -> None:
    """Let the roles write in `folder`, and the user who owns `owner` delete there."""
    folder.mkdir(exist_ok=True)
    found = folder.stat()
    # Docker makes a missing folder as root. Docker Desktop's shares need none of this.
    with contextlib.suppress(OSError):
        os.chown(folder, found.st_uid or owner.stat().st_uid, compose.USER_ID)
        folder.chmod(stat.S_IMODE(found.st_mode) | stat.S_IRWXG)


def _refill(volume: Path, files: dict[str, bytes | str]) -> None:
    shutil.rmtree(volume / STATE_FOLDER, ignore_errors=True)
    for old in volume.iterdir():
        if old.is_symlink() or not old.is_dir():
            old.unlink()
    for name, content in files.items():
        write_atomic(volume / name, content, private=True)
    volume.chmod(0o700)
    for path in (volume, *(volume / name for name in files)):
        os.chown(path, compose.USER_ID, compose.USER_ID)
