"""A deployment in Compose. `python -m cobeam.deploy.compose` prints the checkout's own file."""

import json
from dataclasses import replace
from pathlib import Path

from beamforming.solvers.registry import SOLVERS
from cobeam._shadowing import INNER_PACKAGES
from cobeam.deploy.deployment import RESULT_FILE, Deployment, from_scenario
from cobeam.deploy.folder import File
from cobeam.deploy.placement import FIRST_PORT
from cobeam.deploy.role import name_of, nodes_of
from protocol.nodes import COORDINATOR
from scenarios.example import example

USER_ID = 10001
"""Of every role in its container, and of its group: the Dockerfile's USER."""
PACKAGES = ("cobeam", *INNER_PACKAGES)
_CVXPY = ["cvxpy>=1.5.2", "clarabel>=0.9"]
_SCIPY = ["scipy>=1.13"]
_CHECKOUT = "context: .\n      dockerfile: cobeam/deploy/Dockerfile"

_HEAD = """\
# Written by cobeam deploy. `docker compose up` makes one run, and leaves results/result.json.

x-role: &role
  image: cobeam:for-${{COMPOSE_PROJECT_NAME:-compose}}
  pull_policy: never
  init: true
  # A role that crashes resumes. One whose run has ended only repeats how it ended.
  restart: on-failure:3
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    setup: {{condition: service_completed_successfully}}

services:
  # The only root. It puts a new key, and a station's own row, into each role's volume.
  setup:
    image: cobeam:for-${{COMPOSE_PROJECT_NAME:-compose}}
    pull_policy: build
    build:
      {context}
      args:
        BASE_IMAGE: ${{BASE_IMAGE:-python:3.12-slim}}
        PACKAGES: {packages}
    user: "0:0"
    network_mode: none
    command: {command}
    volumes:
      - ./docker-compose.yml:/owner:ro,z
      - ./results:/results:z"""


def example_deployment() -> Deployment:
    return from_scenario(example(), "sca", None, None, {})


def lay_out(deployment: Deployment, join_deadline: float | None) -> dict[str, File]:
    """The Compose file, the image's build context, and the role folders that only setup mounts."""
    files = {"docker-compose.yml": File(compose_file(deployment).encode())}
    roles = role_files(deployment, join_deadline)
    files |= {f"roles/{path}": File(content, True) for path, content in roles.items()}
    home = Path(__file__).resolve().parents[2]
    for package in PACKAGES:
        for source in sorted((home / package).rglob("*.py")):
            files[f"image/{source.relative_to(home)}"] = File(source.read_bytes())
    files["image/Dockerfile"] = File(Path(__file__).with_name("Dockerfile").read_bytes())
    if deployment.method:
        files[f"image/method/{deployment.method[0]}"] = File(deployment.method[1])
    return files


def role_files(deployment: Deployment, join_deadline: float | None = None) -> dict[str, bytes]:
    """Every role's folder, without keys: setup makes those afresh for each run."""
    # Nobody starts containers by hand, so a role that cannot start is given up on sooner.
    patience = join_deadline or 60.0 + 2 * deployment.job.stations
    job = replace(deployment.job, settings=replace(deployment.job.settings, join_deadline=patience))
    deployment = replace(deployment, job=job)
    files: dict[str, bytes] = {}
    for node in nodes_of(job):
        files |= deployment.role_files(
            node,
            coordinator=f"{name_of(COORDINATOR)}:{FIRST_PORT}",
            bind=f"0.0.0.0:{FIRST_PORT}",
            advertise=f"{name_of(node)}:{FIRST_PORT}",
            once=True,
        )
    return files


def compose_file(deployment: Deployment, *, checkout: bool = False) -> str:
    """In the `checkout`, the image is built from the source there, and runs the bundled example."""
    names = [name_of(node) for node in nodes_of(deployment.job)]
    settings = deployment.job.settings
    setup = ["setup", "/volumes", "--results", "/results", "--owner", "/owner"]
    method = ["--algorithm", f"/app/method/{settings.algorithm}"] if deployment.method else []
    trace = ["--trace", f"/results/{deployment.trace}"] if deployment.trace else []
    coordinator = ["coordinator", "/role", "--out", f"/results/{RESULT_FILE}", *trace]
    lines = [
        _HEAD.format(
            context=_CHECKOUT if checkout else "context: ./image",
            packages=_quoted(" ".join(_packages(deployment))),
            command=_quoted(setup if checkout else [*setup, "--roles", "/roles"]),
        ),
    ]
    if not checkout:
        lines.append("      - ./roles:/roles:ro,z")
    lines += [f"      - {name}:/volumes/{name}" for name in names]
    for name in names[1:]:
        lines += _service(name, ["agent", "/role", *method], [])
    lines += _service(names[0], coordinator, ["./results:/results:z"])
    lines += [
        "    # Started last, it is stopped first, and so can collect the beams after Ctrl-C.",
        "    depends_on:",
        "      setup: {condition: service_completed_successfully}",
        *(f"      {name}: {{condition: service_started}}" for name in names[1:]),
        "\nnetworks:\n  default:\n    internal: true\n\nvolumes:",
        *(f"  {name}:" for name in names),
    ]
    return "\n".join(lines) + "\n"


def _packages(deployment: Deployment) -> list[str]:
    """What the image needs beyond NumPy. A user's method gets those of ours that it mentions."""
    source = deployment.method[1] if deployment.method else b""
    conic = SOLVERS[deployment.job.settings.solver].conic
    if conic == "ecos":
        return [*_CVXPY, "ecos>=2.0.14"]
    if conic or b"cvxpy" in source:
        return _CVXPY
    return _SCIPY if b"scipy" in source else []


def _service(name: str, command: list[str], mounts: list[str]) -> list[str]:
    return [
        f"\n  {name}:",
        "    <<: *role",
        f"    command: {_quoted(command)}",
        f"    volumes: {_quoted([f'{name}:/role', *mounts])}",
    ]


def _quoted(value: str | list[str]) -> str:
    """YAML that neither its parser nor Compose's interpolation reads anything into."""
    if isinstance(value, list):
        return f"[{', '.join(map(_quoted, value))}]"
    escaped = json.dumps(value, ensure_ascii=False).replace("$", "$$")
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)


if __name__ == "__main__":
    print(compose_file(example_deployment(), checkout=True), end="")
