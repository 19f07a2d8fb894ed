"""The real `docker compose up`, on the Dockerfile that users get. `.ci/system-deploy` prepares."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from deployments import GATED, beams_of_all, flags, rich_network, stay, until
from watching import scrape

import cobeam
from cobeam.comparing.comparison import DEFAULT_ALGORITHMS, load_comparison
from scenarios.opening import demo

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]

CHECKOUT = Path(__file__).parents[2]
USER = 4321


def output(*command, **settings):
    return subprocess.run(command, check=True, text=True, stdout=-1, **settings).stdout


@pytest.fixture(scope="module")
def base_image():
    return os.environ.get("BASE_IMAGE") or output(CHECKOUT / ".ci" / "base-image").split()[-1]


class Project:
    def __init__(self, site, base_image):
        self.folder = site.folder / "a project's $HOME"
        self.name = f"cobeam-test-{os.urandom(4).hex()}"
        self._site = site
        self._env = {"BASE_IMAGE": base_image, "COMPOSE_PROJECT_NAME": self.name}
        self._env["MONITOR_PORT"] = str(site.port)
        self.monitor = f"127.0.0.1:{site.port}"

    def deploy(self, *words, **options):
        invoke("deploy", self._site.scenario_file, "--out", self.folder, *words, *flags(options))

    def up(self, **variables):
        return self._site.spawn(["docker", "compose", "up"], self.folder, self._env | variables)

    def compose(self, *words):
        return output("docker", "compose", *words, cwd=self.folder, env=os.environ | self._env)

    def inspect(self, service):
        return json.loads(output("docker", "inspect", f"{self.name}-{service}-1"))[0]

    def crash(self, service):
        """Kill the container's process from outside: Docker restarts it, unlike after `kill`."""
        container = self.inspect(service)
        pid = container["State"]["Pid"]
        assert container["Id"] in Path(f"/proc/{pid}/cgroup").read_text()
        os.kill(pid, signal.SIGKILL)

    def beam_file(self, station):
        return json.loads(
            (self.folder / "stations" / f"station-{station}" / "beam.json").read_text()
        )

    def epoch_after(self, epoch, absent):
        """Wait for a later epoch without those stations, and for station 0 to publish it."""
        summary = self.folder / "results" / "epoch.json"
        for _ in range(1200):
            with contextlib.suppress(FileNotFoundError):
                last = json.loads(summary.read_text())
                if epoch < last["epoch"] <= self.beam_file(0)["epoch"] and last["absent"] == absent:
                    return last["epoch"]
            time.sleep(0.1)
        raise AssertionError(self.compose("logs"))

    def result(self):
        return cobeam.load_result(self.folder / "results" / "result.json")


@pytest.fixture
def project(site, base_image):
    made = Project(site, base_image)
    yield made
    site.close()
    made.compose("--progress=quiet", "down", "--volumes", "--timeout=0", "--remove-orphans")
    # Its layers stay, as the next test's build cache.
    subprocess.run(["docker", "rmi", "--no-prune", f"cobeam:for-{made.name}"], check=False)


def clone(project):
    for name in output("git", "ls-files", "-co", "--exclude-standard", cwd=CHECKOUT).splitlines():
        if (CHECKOUT / name).is_file():
            (project.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, project.folder / name)
    output("chown", "-R", f"{USER}:{USER}", project.folder)


def assert_as_in_memory(project, scenario, schemes, link):
    """The clone holds the results of these schemes and no others, and they are its owner's."""
    results, stations = project.folder / "results", project.folder / "stations"
    real = load_comparison(results / "comparison.json")
    memory = cobeam.compare(scenario, schemes, link=link, utility="geometric", in_process=True)
    assert real.labels == memory.labels and not real.skipped
    for there, here in zip(real.results, memory.results, strict=True):
        np.testing.assert_allclose(there.rates, here.rates, rtol=1e-6)
        assert there.traffic.values == here.traffic.values and not there.seconds.simulated
    assert project.result().to_dict() == real.results[0].to_dict()
    assert link in (results / "comparison.html").read_text()
    rescored = cobeam.evaluate(scenario, stations)
    np.testing.assert_allclose(rescored.rates, project.result().rates, rtol=1e-6)
    assert len(list(stations.glob("*/beam.json"))) == scenario.stations
    left = [results, stations, *results.iterdir(), *stations.rglob("*")]
    assert {path.stat().st_uid for path in left} == {USER}


def test_a_clone_runs_seven_cells_and_then_the_demo(project):
    clone(project)
    up = project.up(CELLS="7", LINK="dsl", ALGORITHMS="sca,central,hub")
    up.ends_with(0, "Pick ")
    seven = cobeam.generate("uma", stations=7)
    assert_as_in_memory(project, seven, "sca,central,hub", "dsl")

    project.up().ends_with(0, "the last result.json is now")
    assert_as_in_memory(project, demo(), DEFAULT_ALGORITHMS, "fibre")
    assert project.result().algorithm == "sca"
    (earlier,) = (project.folder / "results").glob("result-*.json")
    assert cobeam.load_result(earlier).scenario == seven.digest

    for service in ("station", "coordinator"):
        container = project.inspect(service)
        assert (container["Config"]["User"], container["State"]["ExitCode"]) == ("10001:10001", 0)
    mounts = [(mount["Name"], mount["RW"]) for mount in project.inspect("station")["Mounts"]]
    assert mounts == [(f"{project.name}_pipe", False)]
    look = "find /pipe /scenario ! -type d"
    seen = project.compose("run", "--rm", "--no-deps", "--entrypoint=sh", "coordinator", "-c", look)
    assert seen.split() == ["/pipe/closed"]


def test_a_clone_runs_21_cells(project):
    clone(project)
    project.up(CELLS="21", LINK="dsl", ALGORITHMS="sca,central,hub").ends_with(0, "Pick ")
    assert_as_in_memory(project, cobeam.generate("uma", rings=1), "sca,central,hub", "dsl")


def test_a_clone_runs_its_owners_scenario_and_ctrl_c_loses_nothing(project):
    slow = cobeam.generate(stations=4, links=[{"between": [0, 1], "delay_ms": 1000}])
    cobeam.save_scenario(slow, project.folder / "my cells.mat")
    clone(project)
    variables = {"SCENARIO": "my cells.mat", "ALGORITHMS": "mrt,sca", "LINK": "dsl"}
    refused = project.up(**variables)
    refused.ends_with(1, "CELLS=4 SCENARIO='my cells.mat' LINK=dsl")
    assert project.inspect("station")["State"]["Status"] == "created"

    up = project.up(CELLS="4", **variables)
    up.expect("running sca")
    up.expect("round [1-9]")
    os.killpg(up.child.pid, signal.SIGINT)
    up.child.wait(120)
    saved = project.folder / "results" / "comparison.json"
    mrt, sca = load_comparison(saved).results
    assert (mrt.scenario, mrt.stop, sca.stop) == (slow.digest, "converged", "interrupted")
    assert saved.stat().st_uid == USER


def test_killed_containers_resume(site, project):
    site.use(rich_network())
    options = {"algorithm": "hub", "utility": "geometric", "tolerance": 0, "max_rounds": 30}
    options["delay_ms"] = 300  # the run must outlast several commands to a busy Docker
    project.deploy("--trace=$PWD #1.csv", deadline=60, **options)
    up = project.up()
    up.expect(r"round [1-9]")
    project.compose("kill", "station-1")
    project.compose("start", "station-1")
    up.expect("station 1 has rejoined")
    project.crash("coordinator")
    up.expect("resuming the run")
    project.compose("restart", "coordinator")
    up.expect("resuming the run")

    up.ends_with(0)
    result, calm = project.result(), cobeam.run(site.scenario, in_process=True, **options)
    for slot, calm_slot in zip(result.slots, calm.slots, strict=True):
        np.testing.assert_allclose(slot.beams, calm_slot.beams, atol=1e-9)
    assert result.traffic.values == calm.traffic.values
    assert (project.folder / "results" / "$PWD #1.csv").exists()


def test_ctrl_c_saves_and_a_failed_run_stays_failed(site, project):
    method = site.folder / 'my $method: "one".py'
    method.write_text(GATED)
    project.deploy("--param=gate=/nowhere", algorithm=f"{method}:Gated", tolerance=0)
    up = project.up()
    up.expect("at the gate")
    os.killpg(up.child.pid, signal.SIGINT)
    up.child.wait(120)
    assert (project.result().stop, project.result().rounds) == ("interrupted", 2)
    np.testing.assert_allclose(project.result().power, 0.81**2)
    assert project.beam_file(0)["stop"] == "interrupted"

    method.write_text(GATED.replace("sum(range(10_000))", "1 / 0"))
    project.deploy("--param=gate=/nowhere", algorithm=f"{method}:Gated", tolerance=0)
    up = project.up()
    up.ends_with(0, "this run has ended")
    assert "ZeroDivisionError" in project.result().failure
    assert up.output.count("the coordinator listens") == 1
    assert project.inspect("coordinator")["State"]["ExitCode"] == 1
    assert project.beam_file(0)["stop"] == "method-failed"


def test_the_centre_has_a_container(site, project):
    # COBEAM_TEST_SOLVER=clarabel tries the image with CVXPY, which takes a minute or two to build.
    solver = os.environ.get("COBEAM_TEST_SOLVER", "fast")
    options = {"algorithm": "central", "solver": solver, "max_rounds": 2}
    project.deploy(**options)
    project.up().ends_with(0, "the control centre has joined")
    calm = cobeam.run(site.scenario, in_process=True, **options)
    np.testing.assert_allclose(project.result().rates, calm.rates, rtol=1e-4)


def test_users_walk_through_the_city_while_roles_come_and_go(project):
    clone(project)
    project.folder /= "examples/walking"
    project.compose("up", "--detach")
    epoch = project.epoch_after(2, absent=[])
    project.compose("kill", "station-1")
    epoch = project.epoch_after(epoch, absent=[1])
    until(lambda: scrape(project.monitor).all("agent_state", node="1", state="lost") == [1])
    assert project.compose("port", "coordinator", "8400").split() == [project.monitor]

    project.compose("stop")
    epoch = project.beam_file(0)["epoch"]
    project.compose("up", "--detach")
    assert project.epoch_after(epoch, absent=[]) > epoch
    assert "goes on from its last epoch" in project.compose("logs", "setup")
    shared = (project.folder / "stations" / "station-0").stat()
    assert (shared.st_uid, shared.st_mode & 0o777) == (USER, 0o770)


@contextlib.contextmanager
def as_the_user(folder, umask):
    with contextlib.chdir(folder):
        usual = os.umask(umask)
        os.setegid(USER)
        os.seteuid(USER)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)
            os.umask(usual)


def test_a_service_is_replaced_fed_under_any_umask_and_leaves_nothing(site, project):
    project.deploy("--continuous", algorithm="central-hub", max_rounds=2)
    output("chown", "-R", f"{USER}:{USER}", project.folder)
    project.compose("up", "--detach")
    project.epoch_after(0, absent=[])
    project.deploy("--continuous", algorithm="hub", max_rounds=2, deadline=3)
    project.compose("up", "--detach")
    assert "centre" not in project.compose("ps", "--all", "--services")
    (volume,) = json.loads(output("docker", "volume", "inspect", f"{project.name}_centre"))
    assert not os.listdir(volume["Mountpoint"]), "its key has gone"

    first = beams_of_all(project.folder)
    later = cobeam.generate(stations=3, antennas=4, seed=2)
    with as_the_user(project.folder, umask=0o077):
        assert cobeam.feed(".", later) == [0, 1, 2]
        assert cobeam.wait_for_beams(".", after=first.epoch).absent == []
    assert (project.folder / "stations/station-0/row.npz").stat().st_mode & 0o777 == 0o640

    def is_healthy(service):
        check = project.inspect(service)["Config"]["Healthcheck"]["Test"][1:]
        return (
            subprocess.run(["docker", "exec", f"{project.name}-{service}-1", *check]).returncode
            == 0
        )

    until(lambda: is_healthy("station-0") and is_healthy("coordinator"))
    project.compose("pause", "coordinator")
    stay(3.1)
    assert not is_healthy("station-0")
    project.compose("unpause", "coordinator")

    project.compose("down", "--volumes", "--timeout=0")
    ours = f"--filter=label=com.docker.compose.project={project.name}"
    assert not output("docker", "ps", "-aq", ours) + output("docker", "volume", "ls", "-q", ours)
