"""Reading a user's file: its text or TOML, with errors that name the file."""

import contextlib
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError

MAX_TEXT_BYTES = 256 << 20
MAX_TOML_BYTES = 16 << 20
ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_ESCAPES = str.maketrans({"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"})
_BACKSLASH_HINT = "Write a Windows path with / or in 'single quotes'."


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before any InputError raised inside, unless it names this file."""
    path = str(path).translate(_ESCAPES)
    try:
        yield
    except InputError as error:
        if getattr(error, "path", None) == path:
            raise
        raise _FileError(f"{path}: {error}", path) from None
    except MemoryError:
        raise _FileError(f"{path}: it does not fit in memory. Save a smaller part.", path) from None


class _FileError(InputError):
    def __init__(self, message: str, path: str | None = None):
        super().__init__(message)
        self.path = path


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Refuse anything but a plain file that can be read, and is not empty."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError("this is a folder. Give a file.")
        if not file.exists() and str(path).translate(_ESCAPES) != str(path):
            raise InputError(f"no such file: a backslash was read as an escape. {_BACKSLASH_HINT}")
        if not file.exists():
            raise InputError("no such file. Check the name and the folder.")
        if not file.is_file():
            raise InputError("this is a pipe or a device. Save its content to a file first.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError("the file is empty.")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    return file


def decode_text(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or Windows-1252, without a byte-order mark."""
    from charset_normalizer import from_bytes  # here, as agents read no text

    # Any even number of bytes is valid UTF-16, so without a mark it must begin as Latin text does.
    encodings = ["utf_16_le"] if data[1:2] == b"\0" else ENCODINGS
    # Every byte must decode, but only the start has to look like language. Judged whole, a table
    # of numbers with typographic minus signs passes for Windows-1252.
    text = from_bytes(data, steps=1, chunk_size=16, cp_isolation=encodings, threshold=1.0).best()
    if text is None:
        raise InputError("this is not a text file. Save it as UTF-8 text.")
    if "\0" in str(text) or "\x1b" in str(text):
        raise InputError("it holds NUL bytes or colour codes. Save it as plain UTF-8 text.")
    return str(text)


def read_text(path: str | os.PathLike[str], most_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with plain newlines."""
    with naming(path):
        file = existing_file(path)
        if file.stat().st_size > most_bytes:
            raise InputError(
                f"the limit for such a file is {most_bytes >> 20} MiB. Keep arrays in .npz or .mat."
            )
        return decode_text(file.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES).replace("\u00a0", " ")  # web pages have no-break spaces
    with naming(path):
        try:
            return tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f'not valid TOML: {error}. Put text in straight "quotes", and write numbers with '
                f"a point and no unit. {_BACKSLASH_HINT}"
            ) from None
