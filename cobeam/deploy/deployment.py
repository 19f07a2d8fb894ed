"""What is to be deployed, whatever it will run on."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamforming.methods.registry import entry_of
from cobeam.deploy.role import ROLE_FILE, ROW_FILE, Role, name_of
from cobeam.running.run import prepare, run
from cobeam_base import values
from cobeam_base.errors import InputError
from protocol.job import Job
from scenarios.scenario import Scenario

RESULT_FILE = "result.json"
_PUBLIC = ("antennas", "noise", "noise_dbm", "outage", "weights", "links")


@dataclass(frozen=True)
class Deployment:
    job: Job
    rows: tuple[bytes, ...] = ()
    """The content of each station's file. Empty where the owners bring their own."""
    method: tuple[str, bytes] | None = None
    """The name and content of the file that holds the user's method."""
    trace: str | None = None
    """The name of the file for the trace."""

    def role_files(self, node: int, **place: Any) -> dict[str, bytes]:
        """A role's folder, but for its secret key. `place` gives the addresses and public keys."""
        row = self.rows[node] if node >= 0 and self.rows else None
        digest = hashlib.sha256(row).hexdigest() if row else None
        role = Role(node=node, job=self.job, row_sha256=digest, **place)
        files = {ROLE_FILE: role.to_json().encode()} | ({ROW_FILE: row} if row else {})
        return {f"{name_of(node)}/{name}": content for name, content in files.items()}


def from_scenario(
    scenario: Scenario,
    algorithm: str,
    start: Path | None,
    trace: Path | None,
    options: Mapping[str, Any],
) -> Deployment:
    if trace and trace.name in ("", "..", RESULT_FILE):
        raise InputError(f"--trace needs a file name of its own, such as trace.csv, not {trace}.")
    job, rows, custom = prepare(scenario, algorithm, start, {**options, "trace": bool(trace)})
    if entry_of(job.settings.algorithm).baseline:  # zero forcing may not exist: say so now
        run(scenario, algorithm=algorithm, in_process=True)
    method = None
    if custom:  # hosts are told the file's name, and not where it lay on this machine
        file, _, name = algorithm.rpartition(":")
        path = Path(file).expanduser()
        method = path.name, path.read_bytes()
        job = replace(job, settings=replace(job.settings, algorithm=f"{path.name}:{name}"))
    content = tuple(row.to_bytes() for row in rows)
    trace_name = trace.name if trace else None
    return Deployment(job, content, method, trace_name)


def from_public(
    table: Mapping[str, Any],
    stations: int,
    algorithm: str,
    trace: Path | None,
    options: Mapping[str, Any],
) -> Deployment:
    """One from public settings alone, for owners who keep their rows to themselves."""
    for key in table.keys() - set(_PUBLIC):
        raise values.unknown("key in [public]", key, _PUBLIC)
    if "antennas" not in table or ("noise" in table) == ("noise_dbm" in table):
        raise InputError("[public] needs antennas, and either noise (in W) or noise_dbm.")
    settings = dict(table)
    antennas = values.antenna_counts(settings.pop("antennas"), stations, 10**5)
    if "noise_dbm" in settings:
        settings["noise"] = values.watts("noise", None, settings.pop("noise_dbm"))
    # A network with no channels, so that the settings are checked as any scenario's are.
    blank = Scenario(np.zeros((stations, stations, 1, 1)), **settings)
    deployment = from_scenario(blank, algorithm, None, trace, options)
    job = replace(deployment.job, antennas=tuple(antennas.tolist()), scenario="")
    return replace(deployment, job=job, rows=())
