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
from cobeam.deploy.deployment import RESULT_FILE
from cobeam.deploy.role import ROLE_FILE, ROW_FILE, STATE_FOLDER, name_of, nodes_of, read_role
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.locks import is_locked
from protocol.nodes import COORDINATOR


def in_use(volumes: Path) -> bool:
    """Compose runs setup again when one service is started, which must not end the run."""
    return any(is_locked(state) for state in volumes.glob(f"*/{STATE_FOLDER}"))


def fill(volumes: Path, roles: Path | None) -> None:
    """Begin a new run, from the role folders in `roles`, or else from the bundled example."""
    if roles is None:
        with tempfile.TemporaryDirectory() as scratch:
            for path, content in compose.role_files(compose.example_deployment()).items():
                write_atomic(Path(scratch, path), content)
            return fill(volumes, Path(scratch))
    nodes = nodes_of(read_role(roles / name_of(COORDINATOR)).job)
    secrets = {node: keys.new_secret() for node in nodes}
    public = {node: keys.public_of(secret) for node, secret in secrets.items()}
    for node in nodes:
        source = roles / name_of(node)
        files: dict[str, bytes | str] = {
            ROLE_FILE: replace(read_role(source), keys=public).to_json(),
            keys.SECRET_FILE: secrets[node] + "\n",
        }
        try:
            if node >= 0:
                files[ROW_FILE] = (source / ROW_FILE).read_bytes()
            _refill(volumes / name_of(node), files)
        except OSError as error:
            raise InputError(
                f"cannot set up {error.filename}: {error.strerror}. Run cobeam deploy again."
            ) from None
    return None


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


def open_results(results: Path, owner: Path) -> Path | None:
    """Let the coordinator write in `results`, and the user who owns `owner` delete there.

    An earlier result is renamed, so that it is neither lost nor taken for this run's.
    Returns its new path.
    """
    found = results.stat()
    # Docker makes a missing folder as root. Docker Desktop's shares need none of this.
    with contextlib.suppress(OSError):
        os.chown(results, found.st_uid or owner.stat().st_uid, compose.USER_ID)
        results.chmod(stat.S_IMODE(found.st_mode) | stat.S_IRWXG)
    earlier = results / RESULT_FILE
    if not earlier.is_file():
        return None
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(earlier.stat().st_mtime))
    return earlier.rename(earlier.with_stem(f"{earlier.stem}-{stamp}"))
