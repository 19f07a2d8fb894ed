"""Text files as Windows, spreadsheets and people save them."""

import codecs
import json
import os
import re
import tomllib
from typing import Any

from cobeam_base.errors import InputError
from scenarios.importing.readers.variable import BACKSLASH_HINT, existing_file, naming
from scenarios.limits import MAX_TEXT_BYTES, MAX_TOML_BYTES


def read_text(path: str | os.PathLike[str], most_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    with naming(path):
        file = existing_file(path)
        if file.stat().st_size > most_bytes:
            raise InputError(
                f"the limit for such a file is {most_bytes >> 20} MiB. Keep arrays in .npz or .mat."
            )
        text = _decode(file.read_bytes())
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.startswith("```"):  # copied from a page with its fence; line numbers stay as they are
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fault = error
    try:  # word processors and web pages put these in when text is pasted
        return tomllib.loads(text.translate(str.maketrans("“”‘’\u00a0−", "\"\"'' -")))
    except (ValueError, RecursionError):
        raise InputError(f"{path}: not valid TOML: {fault}.{_toml_hint(text, fault)}") from None


def read_json(path: str | os.PathLike[str]) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}. Mend it, or save it again.") from None


def _decode(data: bytes) -> str:
    head = data[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif head.count(0) > len(head) // 3:  # UTF-16 without a mark: every other byte is zero
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError("this is not a text file. Save it as UTF-8 text.")


def _toml_hint(text: str, fault: Exception) -> str:
    place = re.search(r"at line (\d+)", str(fault))
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    hints = {
        r'"[^"]*\\': BACKSLASH_HINT,
        r"=\s*-?\d+,\d": "Write decimals with a point, and lists in [brackets].",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
        r"=\s*-?\.\d": "Write a digit before the point.",
        r"=\s*[A-Za-z]": 'Put text in "quotes".',
        r"=\s*-?[\d.]+\s*[A-Za-z%]": "Write the number without its unit.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line[:200])), "")
    return f" The line is {line[:80]!r}. {hint}".rstrip()
