"""What a command's output may replace: an earlier file of the same kind, unless that is an input.

So a slip in `--out` or `--trace` never costs raw data, a table of sites or a program.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cobeam_base.errors import InputError
from cobeam_base.files import check_writable

ARRAY_SUFFIXES = (".npz", ".mat")


class Marks(NamedTuple):
    """How to know a kind of file, in every format that cobeam has written."""

    start: bytes | None = None
    """A pattern for the first bytes of its text."""
    array: str | None = None
    """The name of an array in its .npz or .mat."""


KINDS = {
    "result": Marks(
        rb'\{\s*"format":\s*\d+,\s*"algorithm"|station,antenna,re,im,rate,power,', "result_json"
    ),
    "comparison": Marks(rb'\[\s*\{\s*"format":|scheme,utility,'),
    "track": Marks(rb'\{\s*"track_format"'),
    "trace": Marks(rb'\{\s*"trace_format"|sent,received,sender,|\{("attempt": \d+, )?"sent":'),
    "record of an epoch": Marks(rb'\{\s*"epoch_format"'),
    "table": Marks(rb"\\begin\{tabular\}"),
    "file of draws": Marks(array="draws_format"),
    "scenario": Marks(array="scenario_format"),
    "station's file": Marks(array="row_format"),
    "file of held-out samples": Marks(array="samples_format"),
}


def check_output(path: str | os.PathLike[str], kind: str, inputs: Sequence[Path] = ()) -> Path:
    """Refuse a file that we could not write, or must not, before the work begins."""
    output = check_writable(path)
    if not output.is_file() or not output.stat().st_size:
        return output
    advice = "Give the output another name."
    if any(os.path.exists(one) and output.samefile(one) for one in inputs):
        raise InputError(f"{output} is an input, and would be lost. {advice}")
    if not _has_marks(output, KINDS[kind]):
        raise InputError(f"{output} is not a {kind} that cobeam wrote, and would be lost. {advice}")
    return output


def _has_marks(file: Path, marks: Marks) -> bool:
    from scenarios.readers.files import open_file

    try:
        if marks.array and file.suffix.lower() in ARRAY_SUFFIXES:
            return marks.array in open_file(file)
        with file.open("rb") as stream:
            return bool(marks.start and re.match(marks.start, stream.read(200)))
    except (InputError, OSError):
        return False
