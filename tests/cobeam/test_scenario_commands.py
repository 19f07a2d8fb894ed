import json
from dataclasses import replace
from pathlib import Path

import commands
import numpy as np
import pytest
from channel_files import TWO_CELLS, gaussian, transposed_covariances

import cobeam
from scenarios.rows import read_row
from scenarios.spec import read_samples

FORMATS = Path(__file__).parents[1] / "formats"
READING = "--axes station,user,antenna,time --convention transpose"
UNITS = "--power 1 --noise 1"


@pytest.fixture
def command(tmp_path):
    def call(line, status=0):
        done = commands.command(*line.split(), cwd=tmp_path)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return call


def test_show_gives_snr_interferer_and_rank(command, tmp_path):
    np.savez(tmp_path / "s.npz", Q=TWO_CELLS, noise=0.3)
    user = json.loads(command("scenario show s.npz --json").stdout)["users"][0]
    assert (user["snr_db"], user["rank"], user["interferer"]) == (pytest.approx(10), 2, 1)
    assert user["interferer_db"] == pytest.approx(10 * np.log10(0.8 / 4))
    assert "-7.0" in command("scenario show s.npz").stdout


def test_new_matches_python_and_refuses_the_other_models_flags(command, tmp_path):
    command("scenario new --model hex --rings 0 --antennas 2,3,4 --power-dbm 40 --out s.mat")
    expected = cobeam.generate("hex", rings=0, antennas=[2, 3, 4], power_dbm=40)
    assert cobeam.load(tmp_path / "s.mat").digest == expected.digest
    assert "rings" in command("scenario new --rings 1 --out t.npz", 2).stderr


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_import_hold_out_and_verify(command, tmp_path, suffix):
    h = gaussian(2, 2, 3, 800)
    h[0, 0, :, 400:] *= 0.2  # user 0 walks behind a wall
    np.save(tmp_path / "h.npy", h)
    done = command(f"scenario import h.npy {READING} {UNITS} --hold-out 0.5 --out s.{suffix}")
    assert "station 2, user 2, antenna 3, time 800" in done.stderr
    scenario = cobeam.load(tmp_path / f"s.{suffix}")
    np.testing.assert_allclose(scenario.Q, transposed_covariances(h[..., :400]), atol=0.3)
    assert "basis samples: 400 samples a link" in done.stdout
    for name in ("s", "s-held-out"):
        assert (tmp_path / f"{name}.{suffix}").stat().st_mode & 0o777 == 0o600
    cobeam.run(scenario, algorithm="mrt", in_process=True).save(tmp_path / "r.json")
    assert "Rayleigh model" in command(f"verify s.{suffix} r.json").stdout
    held = command(f"verify s.{suffix} r.json --samples s-held-out.{suffix} --json", 1).stdout
    raw = command(
        f"verify s.{suffix} r.json --samples h.npy {READING} --select time=400: --json", 1
    )
    assert json.loads(held) == json.loads(raw.stdout)
    assert json.loads(held)["broken"] == [0]


def test_verify_names_the_broken_promise(command, tmp_path):
    command("scenario new --out s.npz")
    result = cobeam.run(cobeam.load(tmp_path / "s.npz"), algorithm="mrt", in_process=True)
    replace(result, rates=result.rates * [1, 1, 2, 1]).save(tmp_path / "r.json")
    assert "for user 2." in command("verify s.npz r.json", 1).stdout


def test_import_writes_a_row_and_never_replaces_its_input(command, tmp_path):
    np.savez(tmp_path / "mine.npz", R=TWO_CELLS[1])
    line = "scenario import mine.npz --axes user,antenna,antenna --convention hermitian"
    line += " --row 1 --power 2 --noise 1 --out"
    assert "would be lost" in command(f"{line} mine.npz", 2).stderr
    command(f"{line} row.npz")
    np.testing.assert_allclose(read_row(tmp_path / "row.npz").scaled(), 2 * TWO_CELLS[1])


def test_commands_say_what_they_took_a_file_to_mean(command, tmp_path):
    np.savez(tmp_path / "s.npz", Q=TWO_CELLS, noise=0.3)
    said = command("run s.npz --in-process --algorithm mrt").stderr
    assert "defaults: a power of 1 W, users who receive hᴴw." in said
    (tmp_path / "sites.csv").write_text("Easting,Northing,Azimuth\n0,0,0\n500,0,90\n")
    said = command("scenario new --model hex --sites sites.csv --out t.npz").stderr
    assert "'Azimuth' is read clockwise from north" in said


def test_samples_format_1_opens():
    samples = read_samples({"file": "scenario-samples-1.npz"}, FORMATS)
    assert samples.tolist() == [[[[1, 1j], [2, -1j]]]]
