"""With default settings, a command listens only on ports that demand a key of its own run."""

import json
import shlex
import subprocess
import sys

import kernel
import ports
import pytest
from deployments import COBEAM

pytestmark = pytest.mark.system

ROLES = (
    "cobeam coordinator roles/127.0.0.1/coordinator & "
    "cobeam agent roles/127.0.0.1/station-? roles/127.0.0.1/centre && wait $!"
)
DEPLOY = "cobeam deploy cells.npz --hosts 127.0.0.1 --algorithm central --link dsl --out roles"


def greetings(folder, *commands):
    """The mechanisms of all the ports that the commands opened. A slow link keeps them open."""
    script = f'set -e; cobeam() {{ {shlex.join(COBEAM)} "$@"; }}; {"; ".join(commands)}'
    with kernel.namespace() as inside:
        words = [*inside, sys.executable, ports.__file__, "bash", "-c", script]
        seen = json.loads(subprocess.check_output(words, cwd=folder, timeout=600))
    assert seen["status"] == 0
    return set(seen["ports"])


def test_runs_and_deployments_demand_keys(site):
    opened = greetings(
        site.folder,
        "cobeam run cells.npz --algorithm central --link dsl",
        "cobeam compare cells.npz --algorithms mrt,hub --link dsl --max-rounds 2",
        DEPLOY,
        ROLES,
    )
    assert opened - {"closed"} == {"CURVE"}


def test_a_port_without_keys_would_be_seen(site):
    assert "NULL" in greetings(site.folder, f"{DEPLOY} --insecure", ROLES)


def test_the_other_commands_open_no_port(site):
    (site.folder / "walk.toml").write_text('model = "uma"\nrings = 0\nantennas = 2')
    (site.folder / "study.toml").write_text(
        'draws = 4\n[scenario]\nmodel = "random"\n[grid]\nalgorithm = ["mrt", "pricing"]'
    )
    assert not greetings(
        site.folder,
        "cobeam run cells.npz --in-process --out r.json",
        "cobeam verify cells.npz r.json",
        "cobeam evaluate cells.npz r.json",
        "cobeam bound cells.npz --seconds 0.1",
        "cobeam track walk.toml --seconds 0.2",
        "cobeam sweep study.toml --out sweep",
        "cobeam table sweep",
        "cobeam report r.json",
    )
