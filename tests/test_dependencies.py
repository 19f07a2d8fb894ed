"""One pass through every dependency. `.ci/lowest` runs it on the lowest versions that we allow."""

import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import command, invoke
from deployments import COBEAM, Site, assert_undisturbed
from distributed import LocalCluster

import cobeam

pytestmark = pytest.mark.system
FORMATS = Path(__file__).parent / "formats"


def test_real_processes_with_a_class_sent_to_them():
    class Half(cobeam.Method):
        def schedule(self, stations):
            halve = cobeam.Phase(lambda turn: cobeam.Move(beam=turn.beam / 2))
            return cobeam.Schedule(opening=[halve])

    assert cobeam.run(algorithm=Half).power == pytest.approx([0.25] * 4)


def test_a_deployment_with_keys(tmp_path):
    site = Site(tmp_path)
    try:
        (host,) = json.loads(site.deploy("--json", algorithm="pricing"))
        roles = [site.spawn([*COBEAM, *shlex.split(line)[1:]]) for line in host["commands"]]
        for role in roles:
            role.ends_with(0)
    finally:
        site.close()
    result = cobeam.load_result(site.host / "result.json")
    assert_undisturbed(result, site.scenario, algorithm="pricing")


@pytest.mark.parametrize("solver", ["clarabel", "ecos"])
def test_the_conic_solvers(solver):
    pytest.importorskip(solver)
    scenario = cobeam.generate(stations=2, antennas=2, seed=1)
    result = cobeam.run(scenario, solver=solver, max_rounds=2, in_process=True)
    assert result.utility > result.history[0] and result.uncertified < result.turns


def test_matlab_and_hdf5_files(tmp_path):
    scenario = cobeam.load(FORMATS / "scenario-1.mat")
    cobeam.save_scenario(scenario, tmp_path / "again.mat")
    with h5py.File(tmp_path / "covariances.h5", "w") as file:
        file["Q"] = scenario.Q
    reading = {"axes": "station,user,antenna,antenna", "convention": "hermitian"}
    assert cobeam.load(tmp_path / "again.mat").digest == scenario.digest
    read = cobeam.load(tmp_path / "covariances.h5", **reading, power=1, noise=1)
    assert np.allclose(read.Q, scenario.Q)


def test_a_sweep_here_and_on_dask_and_the_reports(tmp_path):
    study = """
        draws = 4
        scenario = {model = "random", stations = 2, antennas = 2}
        grid = {algorithm = ["sca", "mrt"]}
    """
    (tmp_path / "study.toml").write_text(study)
    swept = command("sweep", "study.toml", "--workers=2", "--out=study", cwd=tmp_path)
    assert swept.returncode == 0, swept.stderr
    assert list(cobeam.load_sweep(tmp_path / "study").summary()["draws"]) == [4, 4]
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None, **loopback) as cluster:
        address = cluster.scheduler_address
        assert cobeam.sweep(tmp_path / "study.toml", tmp_path / "dask", scheduler=address).complete
    invoke("run", "--in-process", "--out", tmp_path / "result.json")
    for source in ("study", "result.json"):
        invoke("report", tmp_path / source, "--out", tmp_path / "page.html")
        assert re.search("<svg|<img", (tmp_path / "page.html").read_text())


def test_help_and_a_wrong_flag(tmp_path):
    assert "--algorithm" in command("run", "--help", cwd=tmp_path).stdout
    refused = command("run", "--algoritm=sca", cwd=tmp_path)
    assert refused.returncode == 2 and "Traceback" not in refused.stderr
