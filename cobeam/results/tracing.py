"""Writing a result's trace to a file of its own."""

import json
from collections import defaultdict, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobeam.results.result import Result
from cobeam_base.files import write_atomic
from protocol.runtime.message_log import COLUMNS, MessageLog, cells


def save_trace(result: Result, path: Path) -> None:
    """A `.csv` gets a row for each message. Any other name gets JSON, with solves and clocks.

    Values never travel to the coordinator. A local run has logged them in this same file.
    """
    assert result.trace is not None
    logged: dict[tuple[str, ...], deque[list[float]]] = defaultdict(deque)
    for entry in MessageLog(path).entries() if path.is_file() else ():
        logged[_stream(entry)].append(entry["values"])
    messages = []
    for message in result.trace["messages"]:  # in the order of sending, as in the log
        waiting = logged[_stream(message)]
        messages.append(message | {"values": waiting.popleft() if waiting else None})
    if path.suffix.lower() == ".csv":
        lines = (",".join(map(str, row)) for row in (COLUMNS, *map(cells, messages)))
        write_atomic(path, "".join(f"{line}\r\n" for line in lines))
    else:
        document = {"trace_format": 1, **result.trace, "messages": messages}
        write_atomic(path, json.dumps(document) + "\n")


def _stream(message: Mapping[str, Any]) -> tuple[str, ...]:
    return str(message["sender"]), str(message["receiver"]), message["kind"]
