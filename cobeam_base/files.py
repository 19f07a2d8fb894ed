"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import os
from pathlib import Path

from cobeam_base.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse an output path now, rather than after the work that was meant to fill it."""
    target = Path(path)
    try:
        if str(path) == "-":
            raise InputError("- is not a file name here. For standard output, use --json.")
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give a file name.")
        if not (target.is_char_device() or target.is_fifo()):
            draft = _draft_in(next(p for p in target.absolute().parents if p.exists()))
            draft.touch()
            draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}. Choose another path.") from None
    return target


def _draft_in(folder: Path) -> Path:
    return folder / f".cobeam-{os.urandom(6).hex()}.tmp"


def write_atomic(path: str | os.PathLike[str], data: bytes | str, *, private: bool = False) -> None:
    """Replace `path` with `data`, making its folder if needed. `private` means mode 0600."""
    target = Path(path)
    payload = data.encode() if isinstance(data, str) else data
    draft = _draft_in(target.parent)
    try:
        if target.is_char_device() or target.is_fifo():  # /dev/null must not be replaced
            target.write_bytes(payload)
            return
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            file.write(payload)
        os.replace(draft, target)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise InputError(f"cannot write {target}: {error.strerror}. Choose another path.") from None
