"""Key files. A key is 40 characters of Z85, as ZeroMQ writes it (RFC 32)."""

import os
import shlex
import struct
from pathlib import Path

import zmq
from zmq.utils import z85

from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic

SECRET_FILE = "secret.key"


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_of(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


def is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == 40 and bool(z85.decode(text.encode()))
    except (KeyError, ValueError, struct.error):
        return False


def read_secret(folder: Path) -> str:
    path = folder / SECRET_FILE
    try:
        mode = path.stat().st_mode
        with path.open(encoding="ascii", errors="replace") as file:
            secret = file.read(100).strip()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Put this role's secret key there."
        ) from None
    if mode & 0o077 and os.name == "posix":  # Windows has no such bits
        raise InputError(
            f"{path} is open to other users. Run: chmod 600 {shlex.quote(str(path.absolute()))}"
        )
    if not is_key(secret):
        raise InputError(f"{path} does not hold a key. Copy it again.")
    return secret


def own_key(folder: Path) -> str:
    """The public key of a folder's secret key, which is made first if there is none."""
    if not (folder / SECRET_FILE).exists():
        write_atomic(folder / SECRET_FILE, new_secret() + "\n", private=True)
    return public_of(read_secret(folder))
