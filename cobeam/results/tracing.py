"""Writing a result's trace to a file of its own."""

import csv
import io
import json
from pathlib import Path

from cobeam.results.result import Result
from cobeam_base.files import write_atomic

_COLUMNS = ("sent", "received", "sender", "receiver", "kind", "bytes")


def save_trace(result: Result, path: Path) -> None:
    """A `.csv` gets a row for each message. Any other name gets JSON, with solves and clocks."""
    assert result.trace is not None
    if path.suffix.lower() != ".csv":
        write_atomic(path, json.dumps({"trace_format": 1, **result.trace}) + "\n")
        return
    buffer = io.StringIO()
    table = csv.DictWriter(buffer, _COLUMNS)
    table.writeheader()
    table.writerows(result.trace["messages"])
    write_atomic(path, buffer.getvalue())
