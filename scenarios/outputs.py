"""What a command's output may replace: an earlier file of the same kind, unless that is an input.

So a slip in `--out` or `--trace` never costs raw data, a table of sites or a program.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cobeam_base.errors import InputError
from cobeam_base.files import check_writable

ARRAY_SUFFIXES = (".npz", ".mat")
TEXT_STARTS = {
    "result": rb'\{\s*"format":\s*\d+,\s*"algorithm"|station,antenna,re,im,rate,power,',
    "comparison": rb'\[\s*\{\s*"format":|scheme,utility,',
    "track": rb'\{\s*"track_format"',
    "trace": rb'\{\s*"trace_format"|sent,received,sender,|\{("attempt": \d+, )?"sent":',
    "record of an epoch": rb'\{\s*"epoch_format"',
    "table": rb"\\begin\{tabular\}",
}
"""How each kind of text file begins, in every format that cobeam has written."""
ARRAY_NAMES = {
    "result": "result_json",
    "file of draws": "draws_format",
    "scenario": "scenario_format",
    "station's file": "row_format",
    "file of held-out samples": "samples_format",
}
"""An array by which each kind of .npz or .mat is known."""


def check_output(path: str | os.PathLike[str], kind: str, inputs: Sequence[Path] = ()) -> Path:
    """Refuse a file that we could not write, or must not, before the work begins."""
    output = check_writable(path)
    if not output.is_file() or not output.stat().st_size:
        return output
    advice = "Give the output another name."
    if any(os.path.exists(one) and output.samefile(one) for one in inputs):
        raise InputError(f"{output} is an input, and would be lost. {advice}")
    if not _is_of_kind(output, kind):
        raise InputError(f"{output} is not a {kind} that cobeam wrote, and would be lost. {advice}")
    return output


def _is_of_kind(file: Path, kind: str) -> bool:
    from scenarios.readers.files import open_file

    try:
        if kind in ARRAY_NAMES and file.suffix.lower() in ARRAY_SUFFIXES:
            return ARRAY_NAMES[kind] in open_file(file)
        with file.open("rb") as stream:
            return bool(kind in TEXT_STARTS and re.match(TEXT_STARTS[kind], stream.read(200)))
    except (InputError, OSError):
        return False
