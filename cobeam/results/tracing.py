"""Writing a result's trace to a file of its own."""

import csv
import io
import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from cobeam.results.result import Result
from cobeam.studies.tables import csv_cell
from cobeam_base.files import write_atomic

_COLUMNS = ("sent", "received", "sender", "receiver", "kind", "bytes")


def save_trace(result: Result, path: Path) -> None:
    """A `.csv` gets a row for each message. Any other name gets JSON, with solves and clocks."""
    assert result.trace is not None
    if path.suffix.lower() == ".csv":
        write_atomic(path, csv_text(_COLUMNS, result.trace["messages"]))
    else:
        write_atomic(path, json.dumps({"trace_format": 1, **result.trace}) + "\n")


def csv_text(columns: Collection[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """A table in which a spreadsheet runs no text as a formula."""
    buffer = io.StringIO()
    cells = ([csv_cell(c) if isinstance(c, str) else c for c in map(r.get, columns)] for r in rows)
    csv.writer(buffer).writerows([columns, *cells])
    return buffer.getvalue()
