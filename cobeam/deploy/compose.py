"""A deployment in Compose: its files, and the setup service that readies each role's volume.

Only the one-shot `setup` service runs as root and sees `roles/`. The roles run as user 10001, with
a read-only root, on a network with no way out unless they are monitored. Docker restarts a crashed
role three times. Roles of an earlier deployment in the folder stay in the Compose file with no
container, so that `down --volumes` removes theirs too.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import jinja2
from jinja2.runtime import Markup

from bs_agent.process import Addresses
from cobeam.deploy.deployment import Deployment
from cobeam.deploy.feeding import put_row
from cobeam.deploy.hosts import FIRST_PORT
from cobeam.deploy.role import (
    BEAM_FILE,
    RECEIPT_FILE,
    RESULT_FILE,
    ROLE_FILE,
    ROW_FILE,
    SECRET_FILE,
    STATE_FOLDER,
    USER_ID,
    name_of,
    new_secret,
    public_of,
    read_role,
)
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.files import is_locked, set_aside, write_atomic
from cobeam_base.version import INNER_PACKAGES
from cobeam_maths.solvers.registry import SOLVERS
from protocol.job import Job
from protocol.nodes import COORDINATOR, is_literal, is_loopback, join_address, split_address

_HOME = Path(__file__).resolve().parents[2]
_IMAGE_FILES = [
    *(f"{name}/**/*.py" for name in ("cobeam", *INNER_PACKAGES)),
    "cobeam/*/templates/*",
]
_COMPOSE_FILE = "docker-compose.yml"
_CVXPY = ["cvxpy>=1.5.2", "clarabel>=0.9"]
_ARP_ENTRIES = 1024  # Linux's default net.ipv4.neigh.default.gc_thresh3
_MONITOR_PORT = 8400  # in the coordinator's container, and by default on the host
# Where a Compose file mounts them for setup.
_VOLUMES, _ROLES = Path("/volumes"), Path("/roles")
RESULTS, STATIONS, OWNER = Path("/results"), Path("/stations"), Path("/owner")


def lay_out(deployment: Deployment, folder: Path) -> dict[str, bytes]:
    """The Compose file, the image's build context, and the role folders that only setup mounts.

    `folder` is where they will go, over any earlier deployment. They hold no keys, as setup makes
    those afresh for each run.
    """
    files = {_COMPOSE_FILE: _compose_file(deployment, _roles_in(folder)).encode()}
    for node in deployment.job.nodes:
        hosts = name_of(COORDINATOR), "0.0.0.0", name_of(node)
        coordinator, bind, advertise = (join_address(host, FIRST_PORT) for host in hosts)
        addresses = Addresses(coordinator, bind, advertise)
        own = deployment.role_files(node, addresses, once=not deployment.continuous)
        files |= {f"roles/{path}": content for path, content in own.items()}
    for pattern in _IMAGE_FILES:
        for source in sorted(_HOME.glob(pattern)):
            files[f"image/{source.relative_to(_HOME).as_posix()}"] = source.read_bytes()
    files["image/Dockerfile"] = Path(__file__).with_name("Dockerfile").read_bytes()
    return files | {f"image/method/{path}": code for path, code in deployment.method.items()}


def _roles_in(folder: Path) -> set[str]:
    """The names of the agents in an earlier deployment's Compose file."""
    with contextlib.suppress(OSError, UnicodeError):
        text = (folder / _COMPOSE_FILE).read_text(encoding="utf-8")
        return set(re.findall(r":/volumes/(centre|station-[0-9]+)$", text, re.MULTILINE))
    return set()


def caveats(job: Job) -> list[Caveat]:
    """Containers share the kernel's ARP table, and each needs an entry for each of its contacts."""
    entries = sum(len(job.contacts(node)) for node in job.nodes)
    if entries < _ARP_ENTRIES:
        return []
    wanted = 1 << entries.bit_length()
    text = (
        f"these containers need {entries:,} entries in the kernel's ARP table, which by default "
        f"holds {_ARP_ENTRIES:,}; beyond that, stations cannot reach each other. On the Docker "
        f"host, check: sysctl net.ipv4.neigh.default.gc_thresh3. If it is lower, run: sudo sysctl "
        f"-w net.ipv4.neigh.default.gc_thresh2={wanted} net.ipv4.neigh.default.gc_thresh3="
        f"{2 * wanted}. Or use fewer links, or a method with a hub."
    )
    return [Caveat("arp-table", text)]


def _compose_file(deployment: Deployment, earlier: set[str]) -> str:
    """The `earlier` roles of its folder stay in the file, as Compose removes only what it names."""
    names = list(map(name_of, [COORDINATOR, *sorted(deployment.job.agents)]))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        finalize=_quoted,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("docker-compose.yml.j2").render(
        names=names,
        retired=sorted(earlier - set(names)),
        continuous=deployment.continuous,
        job=hashlib.sha256(json.dumps(deployment.job.to_dict()).encode()).hexdigest()[:12],
        packages=_packages(deployment),
        agent_flags=deployment.agent_flags("/app/method"),
        coordinator_flags=deployment.coordinator_flags("/results", f"0.0.0.0:{_MONITOR_PORT}"),
        monitor_ports=deployment.monitor and _monitor_ports(deployment.monitor),
    )


def _monitor_ports(monitor: str) -> str:
    """The monitor's entry in `ports`. Docker's rules pass by a host's firewall, hence loopback."""
    host, port = split_address(monitor)
    if not is_loopback(host) or "%" in host:
        raise InputError(
            f"Compose publishes the monitor on loopback only, and {host} is not. Give "
            f"--monitor 127.0.0.1:{port}, and reach it from elsewhere through ssh -L."
        )
    address = join_address(host if is_literal(host) else "127.0.0.1", port).rpartition(":")[0]
    return f"{address}:${{MONITOR_PORT:-{port}}}:{_MONITOR_PORT}"


def _packages(deployment: Deployment) -> list[str]:
    """What the image needs beyond NumPy. A user's method gets those of ours that it mentions."""
    source = b"".join(deployment.method.values()).lower()
    conic = SOLVERS[deployment.job.settings.solver].conic
    if conic == "ecos" or re.search(rb"\becos\b", source):
        return [*_CVXPY, "ecos>=2.0.14"]  # it has no wheel for ARM, or for newer Pythons
    if conic or b"cvxpy" in source:
        return _CVXPY
    return ["scipy>=1.13"] if b"scipy" in source else []


def _quoted(value: str | list[str]) -> str:
    """YAML that neither its parser nor Compose's interpolation reads anything into."""
    if isinstance(value, Markup):
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(_quoted, value))}]"
    escaped = json.dumps(value, ensure_ascii=False).replace("$", "$$")
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)


def set_up() -> str:
    """Begin a new run. Returns what it did, for the log."""
    # Compose runs setup again when one service is started, which must not end the run.
    if any(is_locked(state) for state in _VOLUMES.glob(f"*/{STATE_FOLDER}")):
        return "a run is under way, and is left as it is"
    coordinator = read_role(_ROLES / name_of(COORDINATOR))
    nodes, continuous = coordinator.job.nodes, coordinator.continuous
    for name in {volume.name for volume in _VOLUMES.iterdir()} - set(map(name_of, nodes)):
        _refill_volume(_VOLUMES / name, {})  # a role that the folder's deployment no longer has
        _clear_station_folder(STATIONS / name)
    if continuous and all(map(_is_set_up, nodes)):
        for folder in STATIONS.glob("station-*"):
            _guard_row(folder)
        return "the deployment goes on from its last epoch"
    secrets = {node: new_secret() for node in nodes}
    public = {node: public_of(secret) for node, secret in secrets.items()}
    share_with_roles(STATIONS)
    for node in nodes:
        source = _ROLES / name_of(node)
        files: dict[str, bytes | str] = {
            ROLE_FILE: read_role(source).with_keys(public).to_json(),
            SECRET_FILE: secrets[node] + "\n",
        }
        try:
            if node >= 0:
                _prepare_station_folder(STATIONS / name_of(node), source, continuous)
            if node >= 0 and not continuous:
                files[ROW_FILE] = (source / ROW_FILE).read_bytes()
            _refill_volume(_VOLUMES / name_of(node), files)
        except OSError as error:
            raise InputError(
                f"cannot set up {error.filename}: {error.strerror}. Run cobeam deploy again."
            ) from None
    share_with_roles(RESULTS)
    done = "each role has a new key, and each station its own row"
    kept = set_aside(RESULTS / RESULT_FILE)
    return f"the last result is now results/{kept.name}\n{done}" if kept else done


def _is_set_up(node: int) -> bool:
    name = name_of(node)
    try:
        is_same = replace(read_role(_VOLUMES / name), keys=None) == read_role(_ROLES / name)
    except InputError:
        return False
    return is_same and (node < 0 or (STATIONS / name / ROLE_FILE).is_file())


def _prepare_station_folder(folder: Path, source: Path, continuous: bool) -> None:
    """The folder that a station shares with the host."""
    share_with_roles(folder)
    _clear_station_folder(folder)
    if continuous:
        _guard_row(folder)
        put_row(folder, (source / ROW_FILE).read_bytes())
        write_atomic(folder / ROLE_FILE, (source / ROLE_FILE).read_bytes())


def _clear_station_folder(folder: Path) -> None:
    set_aside(folder / BEAM_FILE)
    for name in (ROLE_FILE, ROW_FILE, RECEIPT_FILE):
        (folder / name).unlink(missing_ok=True)


def _guard_row(folder: Path) -> None:
    """Admit only the host's user and the roles' group, which every new row then belongs to."""
    with contextlib.suppress(OSError):
        folder.chmod(stat.S_ISGID | 0o770)


def share_with_roles(folder: Path) -> None:
    """Let the roles write in `folder`, and the owner of the Compose file delete there."""
    folder.mkdir(exist_ok=True)
    found = folder.stat()
    # Docker makes a missing folder as root. Docker Desktop's shares need none of this.
    with contextlib.suppress(OSError):
        os.chown(folder, found.st_uid or OWNER.stat().st_uid, USER_ID)
        folder.chmod(stat.S_IMODE(found.st_mode) | stat.S_IRWXG)


def _refill_volume(volume: Path, files: dict[str, bytes | str]) -> None:
    shutil.rmtree(volume / STATE_FOLDER, ignore_errors=True)
    for old in volume.iterdir():
        if old.is_symlink() or not old.is_dir():
            old.unlink()
    for name, content in files.items():
        write_atomic(volume / name, content, private=True)
    volume.chmod(0o700)
    for path in (volume, *(volume / name for name in files)):
        os.chown(path, USER_ID, USER_ID)
