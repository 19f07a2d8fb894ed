"""The services `setup` and `coordinator` of the root Compose file, which alone calls these.

Their options are its environment variables. The paths are those that it mounts.
"""

import contextlib
import os
import shlex
import signal
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from cobeam.cli import compare, display
from cobeam.cli.output import note, warn
from cobeam.comparing import comparison as comparing
from cobeam.deploy.compose import OWNER, RESULTS, STATIONS, caveats, share_with_roles
from cobeam.deploy.role import BEAM_FILE, RESULT_FILE, USER_ID, name_of
from cobeam.reporting.api import report
from cobeam.results.beam_file import save_beam_file
from cobeam.results.result import Result
from cobeam.results.summary import job_of
from cobeam.running.relay import CONTAINERS_PATIENCE_S, CONTAINERS_PIPE, PIPE_CLOSED, Host, hang_up
from cobeam.running.run import Interrupted
from cobeam_base import values
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import set_aside
from cobeam_base.options import spelling
from cobeam_maths.slots import transmissions
from protocol.runtime.loop import new_run_tag
from protocol.runtime.system import until_saved
from protocol.settings import Settings
from scenarios.opening import demo, load
from scenarios.scenario import Scenario, encode_scenario

_GIVEN, _READY, _SCENARIO_PIPE = Path("/given"), Path("/tmp/ready"), Path("/scenario/setup")
_TABLE, _PAGE = "comparison.json", "comparison.html"
_VARIABLES = {name: name.upper() for name in ("antennas", "link", "utility", "algorithms")}
_KEPT = ("SCENARIO", "LINK", "UTILITY", "ALGORITHMS")  # in the command that an error suggests
_PATIENCE_S = 60.0  # long, as containers may crowd a laptop, and the pipe shows a death at once


@spelling(flags=True, stations="CELLS", algorithm="ALGORITHMS", **_VARIABLES)
def serve(service: str) -> None:
    options = {name: os.environ[name.upper()] for name in ("link", "utility")}
    be_service = _set_up if service == "setup" else _compare
    be_service(os.environ["ALGORITHMS"] or None, options)


def _set_up(algorithms: str | None, options: dict[str, str]) -> None:
    """Check the variables, hand the coordinator its scenario, and wait for it to end."""
    scenario = _scenario()
    _check_schemes(scenario, algorithms, options)
    for folder in (RESULTS, STATIONS, *(STATIONS / name_of(k) for k in range(scenario.stations))):
        share_with_roles(folder)
    for name in (RESULT_FILE, _TABLE, _PAGE):
        if kept := set_aside(RESULTS / name):
            note(f"the last {name} is now results/{kept.name}")
    for earlier in STATIONS.glob(f"station-*/{BEAM_FILE}"):
        set_aside(earlier)
    for path in (_SCENARIO_PIPE, CONTAINERS_PIPE, PIPE_CLOSED):
        path.unlink(missing_ok=True)
        os.chown(path.parent, USER_ID, USER_ID)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with _listening(_SCENARIO_PIPE, CONTAINERS_PATIENCE_S) as server:
            os.chown(_SCENARIO_PIPE, USER_ID, USER_ID)
            _READY.touch()
            coordinator, _ = server.accept()
        coordinator.sendall(encode_scenario(scenario, ".npz"))
        coordinator.shutdown(socket.SHUT_WR)
        coordinator.recv(1)  # it sends nothing, so this returns when it ends, however it does
    finally:
        PIPE_CLOSED.touch()
        owner = OWNER.stat()
        for path in (*RESULTS.iterdir(), *STATIONS.glob("station-*/*")):
            with contextlib.suppress(OSError):  # Docker Desktop's shares need none of this
                if path.lstat().st_uid == USER_ID:
                    os.lchown(path, owner.st_uid, owner.st_gid)


def _scenario() -> Scenario:
    cells = values.whole("CELLS", values.typed("CELLS", os.environ["CELLS"]), 1)
    name, antennas = os.environ["SCENARIO"], os.environ["ANTENNAS"]
    if not name:
        return demo(cells, antennas or None)
    if antennas:
        raise InputError("SCENARIO has antennas of its own. Drop ANTENNAS.")
    os.chdir(_READY.parent)
    link = Path(Path(name).name)  # its name tells its format
    link.symlink_to(_GIVEN)
    try:
        scenario = load(link)
    except InputError as error:
        raise InputError(
            f"{error} SCENARIO must be one whole file, as cobeam scenario new or import saves it."
        ) from None
    if scenario.stations != cells:
        kept = [f"{key}={shlex.quote(os.environ[key])}" for key in _KEPT if os.environ[key]]
        raise InputError(
            f"{name} has {scenario.stations} stations, and CELLS is {cells}. Run: "
            f"CELLS={scenario.stations} {' '.join(kept)} docker compose up"
        )
    return scenario


def _check_schemes(scenario: Scenario, algorithms: str | None, options: dict[str, str]) -> None:
    """Refuse what cannot run before any station starts, and warn of what may not."""
    if algorithms and ":" in algorithms:
        raise InputError("ALGORITHMS takes built-in methods. For your own, use cobeam deploy.")
    schemes = algorithms or comparing.DEFAULT_ALGORITHMS
    for link in options["link"].split(","):
        plans, _ = comparing.plan_schemes(scenario, schemes, options | {"link": link.strip()})
    jobs = (job_of(scenario, Settings(algorithm=name)) for name, _ in plans)
    crowded = next((caveat.text for job in jobs for caveat in caveats(job)), None)
    for text in filter(None, [*scenario.warnings, crowded]):
        warn(text)


@until_saved()
def _compare(algorithms: str | None, options: dict[str, str]) -> None:
    """Be the launcher, with a container for each station."""
    scenario, table = _scenario_from_setup(), comparing.Comparison()
    call = comparing.CompareCall.of({**options, "algorithms": algorithms, "deadline": _PATIENCE_S})
    try:
        with _stations(scenario.stations) as hosts, display.run_progress(first_round=1) as show:
            failures = comparing.run_schemes(table, scenario, call, show, hosts)
    except Interrupted as interrupted:
        table.results += filter(None, [interrupted.result])
        raise
    finally:
        # Of the default schemes, the first may have been left out as too slow.
        first = comparing.named_algorithms(algorithms)[0] if algorithms else None
        if table.results and first in (None, table.results[0].algorithm):
            _save_first(scenario, table.results[0])
        if table.results or table.skipped:
            compare.hand_over(table, RESULTS / _TABLE)
        if table.results:
            note(f"saved {report(table, RESULTS / _PAGE, scenario=scenario)}")
    if failures:
        raise RunError(f"{failures} of the schemes failed; their rows say why.")


def _scenario_from_setup() -> Scenario:
    from_setup, copy = socket.socket(socket.AF_UNIX), _READY.with_name("scenario.npz")
    from_setup.connect(str(_SCENARIO_PIPE))
    with open(from_setup.detach(), "rb", closefd=False) as stream:  # open until this process ends
        copy.write_bytes(stream.read())
    return load(copy)


@contextlib.contextmanager
def _stations(count: int) -> Iterator[list[Host]]:
    """One connection for each station. The socket is gone before any row or key is sent."""
    try:
        with _listening(CONTAINERS_PIPE, _PATIENCE_S) as server:
            pipes = [server.accept()[0] for _ in range(count)]
    except TimeoutError:
        raise RunError(f"fewer than {count} stations came. Set CELLS, and not --scale.") from None
    PIPE_CLOSED.touch()
    hosts = [Host("", pipe, CONTAINERS_PATIENCE_S) for pipe in pipes]
    for host in hosts:
        host.name = f"container {host.address}"
        host.launcher_address = socket.gethostbyname(socket.gethostname())
    try:
        yield hosts
    finally:
        for pipe in pipes:
            hang_up(pipe)


@contextlib.contextmanager
def _listening(path: Path, patience_s: float) -> Iterator[socket.socket]:
    with socket.create_server(str(path), family=socket.AF_UNIX, backlog=socket.SOMAXCONN) as server:
        server.settimeout(patience_s)
        try:
            yield server
        finally:
            path.unlink()


def _save_first(scenario: Scenario, result: Result) -> None:
    """A lost station gets no beam.json, and the others' name it as absent."""
    result.save(RESULTS / RESULT_FILE)
    job = job_of(scenario, Settings(algorithm=result.algorithm))
    lost = [k for k, station in enumerate(result.stations) if station["lost"]]
    origin = {"run": new_run_tag(), "basis": result.basis, "absent": lost or None}
    for k, antennas in enumerate(job.antennas):
        if k not in lost:
            sent = transmissions(result.slots, k, antennas)
            save_beam_file(STATIONS / name_of(k) / BEAM_FILE, job, k, sent, result.stop, origin)
