"""Hosts as people list them: in a file with one a line, or in a table with a column of them."""

import os
from collections.abc import Iterator

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import naming
from scenarios.readers.files import TABLE_SUFFIXES
from scenarios.readers.tables import Header, Table, by_spelling

NAMES = by_spelling(
    {"address": "address ip ipaddress addr", "host": "host hosts hostname machine", "port": "port"}
)


def listed_hosts(text: str) -> tuple[list[str], list[Caveat]]:
    """The hosts in a list with commas, or in the file that `text` names, and caveats."""
    if os.path.isfile(text) or text.lower().endswith(TABLE_SUFFIXES):
        return read_hosts(text)
    if hosts := [part.strip() for part in text.split(",") if part.strip()]:
        return hosts, []
    raise InputError("--hosts lists no host. Give names or addresses, with commas between.")


def read_hosts(path: str | os.PathLike[str]) -> tuple[list[str], list[Caveat]]:
    """Each HOST or HOST:PORT, in order, and caveats."""
    with naming(path):
        table = Table(path)
        header = table.header(NAMES, least=1)
        return list(_under(header, table)) if header else _bare_list(table), table.caveats


def _under(header: Header, table: Table) -> Iterator[str]:
    columns = {meaning: heading.column for meaning, heading in header.headings.items()}
    if "address" in columns and "host" in columns:
        table.ignore({columns["host"]: header.headings["host"].text})
    name = columns.get("address", columns.get("host"))
    if name is None:
        raise InputError(f"row {header.line} needs a column host, or address.")
    for line, cells in table.records(header):
        host, port = cells[name], cells[columns["port"]] if "port" in columns else ""
        if not host:
            raise InputError(f"row {line} has no host. Give one, or remove the row.")
        port = port.removesuffix(".0")  # as pandas writes a column that has gaps
        if port and ":" in host:
            host = f"[{host.strip('[]')}]"
        yield f"{host}:{port}" if port else host


def _bare_list(table: Table) -> list[str]:
    hosts: list[str] = []
    for line, cells in table.rows():
        text = ",".join(cells) if table.separator != " " else " ".join(cells)
        entries = [entry.strip() for entry in text.partition("#")[0].split(",") if entry.strip()]
        if any(" " in entry for entry in entries) or (len(entries) > 1 and hosts):
            raise InputError(
                f"row {line} holds more than a host. Give one a line, or head their column host."
            )
        hosts += entries
    if not hosts:
        raise InputError("it lists no host. Give one a line.")
    return hosts
