"""Draws out to .mat files, and beams back."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from commands import command
from scipy.io import loadmat, savemat
from studies import EXAMPLES, rates, small, swept

import cobeam

STUDY = small(["mrt"], 3, {"utility": ["geometric"]})


@pytest.fixture
def exported(tmp_path):
    swept(STUDY, tmp_path / "out", export_draws=tmp_path / "draws")
    given = loadmat(tmp_path / "draws/draws-0.mat")
    own = np.einsum("kkabd->kdab", given["Q"])
    assert given["beta"].item() == 1
    return {"beams": np.linalg.eigh(own)[1][..., -1].transpose(0, 2, 1), "tag": given["tag"]}


def taken_back(folder, arrays):
    savemat(folder / "draws/beams-0.mat", arrays)
    return swept(STUDY, folder / "out", beams={"mine": folder / "draws"}).table


def test_beams_come_back_as_a_method_and_excess_power_fails_its_draw(tmp_path, exported):
    table = taken_back(tmp_path, exported)
    np.testing.assert_allclose(table.utility[3:], table.utility[:3])
    exported["beams"][0, :, 1] *= 1.1
    taken_back(tmp_path, exported)
    table = swept(STUDY, tmp_path / "out").table
    assert table.status.tolist()[3:] == ["converged", "failed", "converged"]
    assert "over its limit" in table.error[4]


def test_beams_of_other_draws_or_shapes_are_refused(tmp_path, exported):
    with pytest.raises(cobeam.InputError, match="is missing"):
        swept(STUDY, tmp_path / "out", beams={"mine": tmp_path})
    with pytest.raises(cobeam.InputError, match="other draws"):
        taken_back(tmp_path, exported | {"tag": 1.0})
    with pytest.raises(cobeam.InputError, match=r"shape \(3, 3, 3\)"):
        taken_back(tmp_path, {"beams": exported["beams"][..., :2]})
    assert cobeam.load_sweep(tmp_path / "out").algorithms == ["mrt"]


def test_draws_that_another_processor_rounded_are_ours_and_no_others_are(tmp_path, exported):
    path = tmp_path / "draws/draws-0.mat"
    given = {name: array for name, array in loadmat(path).items() if not name.startswith("__")}
    elsewhere = given | {"Q": given["Q"] * (1 + 1e-8), "tag": 1.0}
    savemat(path, elsewhere)
    table = taken_back(tmp_path, exported | {"tag": 1.0})
    np.testing.assert_allclose(table.utility[3:], table.utility[:3])
    for change in (
        {"Q": given["Q"][..., ::-1]},
        {"Q": given["Q"][..., :2]},
        {"noise": given["noise"] * 1.01},
        {"per_antenna": np.ones(3)},
    ):
        savemat(path, elsewhere | change)
        with pytest.raises(cobeam.InputError, match="other draws"):
            taken_back(tmp_path, exported | {"tag": 1.0})


def test_several_users_listed_links_and_rays_go_out_and_their_beams_come_back(tmp_path):
    scenario = {"model": "umi", "rings": 0, "antennas": 2, "users_per_cell": 2, "keep_links": 2}
    scenario["indoor_share"] = 0
    study = small(["mrt"], 2, scenario=scenario)
    swept(study, tmp_path / "out", export_draws=tmp_path / "draws")
    given = loadmat(tmp_path / "draws/draws-0.mat")
    second = cobeam.generate(**scenario, seed=[0, 1])
    for name in ("Q", "serving", "rest", "mean"):
        np.testing.assert_array_equal(given[name][..., 1], getattr(second, name))
    own = given["Q"][given["serving"].astype(int), np.arange(6)[:, None], :, :, np.arange(2)]
    beams = np.linalg.eigh(own)[1][..., -1].transpose(0, 2, 1) * np.sqrt(second.power[0])
    savemat(tmp_path / "draws/beams-0.mat", {"beams": beams})
    table = swept(study, tmp_path / "out", beams={"mine": tmp_path / "draws"}).table
    np.testing.assert_allclose(rates(table, "mine"), rates(table, "mrt"), rtol=1e-7)
    more = swept(study, tmp_path / "out", draws=3)
    assert "mine has beams for only 2 of 3" in more.warnings[0]


@pytest.mark.parametrize(("version", "users"), [(1, {}), (2, {"users_per_cell": 2})])
def test_draws_that_a_release_exported_are_still_ours_and_their_beams_are_taken(
    tmp_path, version, users
):
    study = small(["mrt"], 2, scenario={"model": "random", "stations": 2, "antennas": 2} | users)
    stored = Path(__file__).parents[1] / f"formats/draws-{version}.mat"
    released = loadmat(shutil.copy(stored, tmp_path / "draws-0.mat"))
    assert released["draws_format"] == version
    beams = np.full((released["Q"].shape[1], 2, 2), 0.1)
    savemat(tmp_path / "beams-0.mat", {"beams": beams, "tag": released["tag"]})
    sweep = swept(study, tmp_path / "out", export_draws=tmp_path / "new", beams={"mine": tmp_path})
    assert (rates(sweep.table, "mine") > 0).all()
    ours = loadmat(tmp_path / "new/draws-0.mat")
    assert ours["point"] == released["point"]
    for name in released.keys() - {"point", "tag"}:
        if not name.startswith("__"):
            np.testing.assert_allclose(ours[name], released[name], rtol=0, atol=1e-15)


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("octave"), reason="needs GNU Octave")
@pytest.mark.parametrize(
    "keys",
    [
        "draws = 5\n[scenario]\nstations = 3\n[grid]\nsnr_db = [0, 20]",
        f"draws = 1\n[scenario]\nfile = '{EXAMPLES / 'own-sites.toml'}'\n[grid]",
        "draws = 2\n[scenario]\nmodel = 'uma'\nrings = 0\nusers_per_cell = 2\n[grid]",
    ],
    ids=["random", "unequal arrays, one draw", "several users"],
)
def test_mrt_in_octave_equals_ours(tmp_path, keys):
    (tmp_path / "s.toml").write_text(f'{keys}\nalgorithm = ["mrt"]')
    sweep = ["sweep", "s.toml", "--out", "out", "--workers", 1]
    assert command(*sweep, "--export-draws", "draws", cwd=tmp_path).returncode == 0
    octave = ["octave", "--no-gui", "--norc", "--path", EXAMPLES, "--eval", "mrt_beams draws"]
    subprocess.run(octave, cwd=tmp_path, check=True, timeout=120)
    assert command(*sweep, "--beams", "octave=draws", cwd=tmp_path).returncode == 0
    table = cobeam.load_sweep(tmp_path / "out").table
    np.testing.assert_allclose(rates(table, "octave"), rates(table, "mrt"), rtol=1e-10)
