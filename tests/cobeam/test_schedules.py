"""Slots and several users a station, from a run to its files and back."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from networks import city_network, paper_network
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

import cobeam
from cobeam.comparing.comparison import Comparison
from cobeam.results import overview
from cobeam.results.beam_file import save_beam_file
from cobeam.results.summary import job_of
from cobeam_maths.slots import Slot, transmissions
from protocol.settings import Settings

FORMATS = Path(__file__).parents[1] / "formats"
BUDGET = -np.log(0.9)
SERVING = [0, 2, 0, 0, 2]  # station 1 has no user


def run(scenario, **options):
    return cobeam.run(scenario, in_process=True, **{"utility": "geometric", **options})


@pytest.fixture(scope="module")
def scenario():
    Q = paper_network(5, 2, seed=2).Q[:3]
    return cobeam.Scenario(Q, 0.1, [1, 2, 3], serving=SERVING, bandwidth_hz=20e6)


@pytest.fixture(scope="module")
def result(scenario):
    return run(scenario, algorithm="pricing")


def assert_same_slots(found, wanted):
    assert len(found.slots) == len(wanted.slots)
    for one, other in zip(found.slots, wanted.slots, strict=True):
        assert one.share == pytest.approx(other.share)
        assert_array_equal(one.users, other.users)
        assert_allclose(one.beams, other.beams, atol=1e-12)
    assert_allclose(found.rates, wanted.rates, rtol=1e-8)


@pytest.mark.parametrize("algorithm", ["mrt", "tdma", "sca", "central"])
def test_the_slots_of_the_json_add_up_to_the_rates(scenario, algorithm):
    for network in (scenario, paper_network()):
        document = run(network, algorithm=algorithm).to_dict()
        rates = np.zeros(network.users + 1)  # the last entry takes the stations with no user
        for slot in document["slots"]:
            turns = np.count_nonzero(np.array(slot["users"]) >= 0) if slot["in_turn"] else 1
            np.add.at(rates, slot["users"], slot["share"] / turns * np.array(slot["rates"]))
        assert sum(slot["share"] for slot in document["slots"]) == pytest.approx(1)
        assert_allclose(rates, [*document["rates"], 0])


def test_the_baselines_are_those_that_their_own_runs_give(scenario, result):
    top = np.linalg.eigvalsh(scenario.Q[SERVING, range(5)])[:, -1] * scenario.power[SERVING]
    assert_allclose(result.tdma_rates, np.log2(1 + BUDGET * top / 0.1) / 5)
    assert_allclose(result.tdma_rates, run(scenario, algorithm="tdma").rates)
    assert_allclose(result.mrt_rates, run(scenario, algorithm="mrt").rates)
    assert_allclose(result.rates_mbps, 0.6 * 20 * result.rates)


@pytest.mark.parametrize("algorithm", ["pricing", "tdma"])
@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat", ".csv"])
def test_every_export_holds_the_whole_schedule(scenario, tmp_path, suffix, algorithm):
    for network in (scenario, paper_network()):
        saved, path = run(network, algorithm=algorithm), tmp_path / f"r{suffix}"
        saved.save(path)
        assert_same_slots(cobeam.evaluate(network, path), saved)
        if suffix != ".csv":
            assert cobeam.load_result(path).to_dict() == saved.to_dict()


def test_a_table_of_slots_may_be_sorted_and_saved_by_a_spreadsheet(scenario, result, tmp_path):
    path = tmp_path / "r.csv"
    result.save(path)
    head, *rows = path.read_text().replace(",", ";").replace(".", ",").splitlines()
    path.write_text("\n".join(["Beams", head.title(), *sorted(rows)]), "utf-16")
    assert_same_slots(cobeam.evaluate(scenario, path), result)
    path.write_text("\n".join([head, *rows[1:]]))
    with pytest.raises(cobeam.InputError, match="a row for each of 3 stations"):
        cobeam.evaluate(scenario, path)


def test_a_table_of_slots_keeps_the_released_columns_first(result, tmp_path):
    result.save(tmp_path / "r.csv")
    with open(tmp_path / "r.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:5] == ["station", "antenna", "re", "im", "rate"]
    own = [row for row in rows if (row["user"], row["antenna"]) == ("1", "0")]
    average = sum(float(row["share"]) * float(row["slot_rate"]) for row in own)
    assert len(own) == 2 and average == pytest.approx(float(own[0]["rate"]))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"share": 0.5}, "sum to 1"),
        ({"users": [1, -1, 0]}, "not its own"),
        ({"users": [0, -1, 99]}, "not its own"),
        ({"users": [-1, -1, 1]}, "for no user"),
        ({"rates": [1, 1]}, "slot 0 needs"),
        ({"beams": None}, "damaged"),
    ],
)
def test_a_damaged_slot_is_refused(result, tmp_path, change, named):
    document = result.to_dict()
    document["slots"][0] |= change
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(cobeam.InputError, match=named):
        cobeam.load_result(tmp_path / "r.json")


def test_bare_beams_are_one_for_each_user(scenario):
    beams = np.tile([0.5, 0.5j], (5, 1))
    scored = cobeam.evaluate(scenario, beams)
    assert [slot.users.tolist() for slot in scored.slots] == [[0, -1, 1], [2, -1, 4], [3, -1, 1]]
    with pytest.raises(cobeam.InputError, match="a row for each user"):
        cobeam.evaluate(scenario, beams[:3])


def test_a_schedule_made_in_matlab_is_scored(tmp_path):
    scenario = cobeam.Scenario(np.full((2, 2, 1, 1), 30.0))
    arrays = {"slot_shares": [0.25, 0.75], "slot_users": [[0, 1], [0, 1]], "slot_beams": np.eye(2)}
    savemat(tmp_path / "b.mat", arrays)
    rates = cobeam.evaluate(scenario, tmp_path / "b.mat").rates
    assert_allclose(rates, np.array([0.25, 0.75]) * np.log2(1 + 30 * BUDGET))


def test_beams_changed_in_matlab_are_never_taken_for_the_saved_result(scenario, result, tmp_path):
    def halve_the_beams(saved, name):
        saved.save(tmp_path / "r.mat")
        arrays = {k: v for k, v in loadmat(tmp_path / "r.mat").items() if not k.startswith("_")}
        savemat(tmp_path / "r.mat", arrays | {name: arrays[name] / 2})
        with pytest.raises(cobeam.InputError, match="beams was changed"):
            cobeam.load_result(tmp_path / "r.mat")

    plain = run(paper_network())
    halve_the_beams(plain, "beams")
    assert_allclose(cobeam.evaluate(paper_network(), tmp_path / "r.mat").beams, plain.beams / 2)
    halve_the_beams(result, "slot_beams")
    halved = cobeam.evaluate(scenario, tmp_path / "r.mat")
    assert_allclose(halved.slots[1].beams, result.slots[1].beams / 2)
    released = dict(np.load(FORMATS / "result-2.npz"))  # a schedule then had `beams` too
    np.savez(tmp_path / "r.npz", **released | {"beams": released["beams"] / 2})
    with pytest.raises(cobeam.InputError, match="one of them was changed"):
        cobeam.evaluate(paper_network(2, 2), tmp_path / "r.npz")


def test_a_run_goes_on_from_its_own_slots(scenario, result):
    again = run(scenario, algorithm="pricing", start=result)
    assert again.history[0] == pytest.approx(result.utility) and again.rounds < result.rounds


def test_from_another_schedule_each_user_starts_with_the_beam_that_served_it_most():
    scenario, users = paper_network(2, 2), np.arange(2)
    beams = np.array([[0.6, 0.8j], [0, 0.5]])
    start = [
        Slot(0.7, users, beams * [[1], [0]], np.zeros(2)),
        Slot(0.3, users, np.array([[1, 0], beams[1]]), np.zeros(2)),
    ]
    wanted = cobeam.evaluate(scenario, beams, utility="geometric").utility
    assert run(scenario, start=start).history[0] == pytest.approx(wanted)


def write_beam_files(scenario, result, folder, stop="converged"):
    """As the stations of a deployment leave them."""
    job = job_of(scenario, Settings())
    for k, antennas in enumerate(job.antennas):
        sent = transmissions(result.slots, k, antennas)
        save_beam_file(folder / f"station-{k}" / "beam.json", job, k, sent, stop, {"run": 7})
    return sorted(folder.glob("*/beam.json"))


def test_the_stations_beam_files_are_scored_and_started_from(scenario, result, tmp_path):
    paths = write_beam_files(scenario, result, tmp_path)
    assert_same_slots(cobeam.evaluate(scenario, tmp_path), result)
    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    printed = invoke("evaluate", tmp_path / "s.npz", *paths[::-1], "--json")
    assert_allclose(json.loads(printed)["rates"], result.rates)
    with pytest.raises(cobeam.InputError, match=r"no beam\.json of station 1, 2"):
        cobeam.evaluate(scenario, paths[0])
    mrt = run(scenario, algorithm="mrt")
    mixed = [
        slot._replace(beams=np.vstack([slot.beams[:1], usual.beams[1:]]))
        for slot, usual in zip(result.slots, mrt.slots, strict=True)
    ]
    started = run(scenario, start=paths[0], max_rounds=1)
    assert started.history[0] == pytest.approx(
        cobeam.evaluate(scenario, mixed, utility="geometric").utility
    )
    assert any("begin from MRT" in text for text in started.warnings)
    paths[1].write_text(paths[1].read_text().replace('"run": 7', '"run": 8'))
    with pytest.raises(cobeam.InputError, match="different runs"):
        cobeam.evaluate(scenario, tmp_path)


@pytest.mark.parametrize("stop", ["interrupted", "station-lost", "method-failed", "solver-failed"])
def test_beam_files_of_a_run_that_was_cut_short_bring_a_warning(scenario, result, tmp_path, stop):
    def warnings(ending):
        write_beam_files(scenario, result, tmp_path, ending)
        return [text for text in cobeam.evaluate(scenario, tmp_path).warnings if "short" in text]

    assert warnings(stop) == [f"these beams are from a run that was cut short ({stop})."]
    assert warnings("converged") == warnings("max-rounds") == warnings("finished") == []


def test_a_released_beam_file_is_a_start():
    stored = json.loads((FORMATS / "role-1.beam.json").read_text())
    beam = np.array(stored["beam"]["re"]) + 1j * np.array(stored["beam"]["im"])
    scenario = replace(paper_network(4, len(beam)), power=max(1, np.sum(abs(beam) ** 2)))
    beams = run(scenario, algorithm="mrt").beams
    beams[stored["station"]] = beam
    started = run(scenario, start=FORMATS / "role-1.beam.json", max_rounds=1)
    assert started.history[0] == pytest.approx(run(scenario, start=beams, max_rounds=1).history[0])


def test_each_slot_is_verified_on_its_own(scenario, result):
    found = cobeam.verify(scenario, result, draws=20_000)
    assert found.ok
    assert_allclose(found.slot_outage[found.slot_outage > 0], np.full(6, 0.1), atol=0.01)
    assert_allclose(found.delivered, 0.9 * result.rates, rtol=0.01)
    # User 1 is in the first and the last slot. Its average stays as it was.
    first, second, last = result.slots
    moved = np.array([0, 0, 0.2 * min(first.rates[2], last.rates[2])])
    slots = [
        first._replace(rates=first.rates + moved),
        second,
        last._replace(rates=last.rates - moved),
    ]
    assert cobeam.verify(scenario, replace(result, slots=slots), draws=20_000).broken == (1,)
    inflated = replace(result, rates=result.rates * [1, 1, 1.01, 1, 1])
    assert cobeam.verify(scenario, inflated, draws=1000).broken == (2,)
    slots = [first, second, last._replace(beams=2 * last.beams / last.power.max() ** 0.5)]
    assert cobeam.verify(scenario, replace(result, slots=slots), draws=1000).over_power


def test_slots_are_verified_on_samples(scenario, result):
    z = np.random.default_rng(1).normal(size=(3, 5, 20_000, 2, 2)).view(complex)[..., 0] / 2**0.5
    h = z @ np.linalg.cholesky(scenario.Q).mT
    found = cobeam.verify(scenario, result, samples=h, convention="hermitian")
    assert found.ok
    assert_allclose(found.slot_outage[found.slot_outage > 0], np.full(6, 0.1), atol=0.01)
    h[2, 4] *= 0.5
    found = cobeam.verify(scenario, result, samples=h, convention="hermitian")
    assert found.broken == (4,) and "cobeam track" in found.advice[0]


def test_the_hub_goes_on_from_a_whole_schedule(tmp_path):
    scenario = cobeam.generate("hex", rings=0, users_per_cell=2)
    first = run(scenario, algorithm="hub")
    first.save(tmp_path / "r.csv")
    again = run(scenario, algorithm="hub", start=tmp_path / "r.csv")
    assert again.history[0] > 0.999 * first.utility > first.history[0]
    assert cobeam.verify(scenario, again, draws=5000).ok
    with pytest.raises(cobeam.InputError, match="slots=1 is too few"):
        cobeam.run(scenario, algorithm="hub", slots=1)


@pytest.mark.parametrize("algorithm", ["pricing", "sca"])
def test_round_n_is_round_n_of_every_slot(scenario, algorithm):
    options = {"algorithm": algorithm, "solve_cost_ms": 1}
    whole = run(scenario, **options)
    assert whole.costs["values"][-1] == whole.traffic.values
    for rounds in (1, 2):
        cut = run(scenario, max_rounds=rounds, **options)
        assert cut.rounds == rounds and cut.utility == pytest.approx(whole.history[rounds])
        assert cut.traffic.values == whole.costs["values"][rounds]
        assert cut.costs["hops"] == whole.costs["hops"][: rounds + 1]
    if algorithm == "pricing":
        assert whole.costs["values"][0] == run(scenario, algorithm="mrt").traffic.values


@pytest.mark.parametrize("rays", [False, True])
def test_a_station_that_sends_alone_is_spared_the_rest(rays):
    listed = city_network([0, 1, 2], rays=rays)
    noisy, quiet = replace(listed, rest=50.0), replace(listed, rest=0.0)
    tdma = run(noisy, algorithm="tdma")
    assert_allclose(tdma.rates, run(quiet, algorithm="tdma").rates, rtol=1e-6)
    assert_allclose(run(noisy, algorithm="mrt").tdma_rates, tdma.rates, rtol=1e-6)
    assert_allclose(cobeam.evaluate(noisy, tdma).rates, tdma.rates, rtol=1e-6)
    for algorithm in ("hub", "central-hub", "sketch"):
        shared = run(noisy, algorithm=algorithm)
        assert shared.utility >= 0.999 * tdma.utility
    assert_allclose(cobeam.verify(noisy, shared, draws=20_000).outage, 0.1, atol=0.01)
    if not rays:
        for utility in ("sum", "geometric"):
            best = run(noisy, algorithm="hub", utility=utility).utility
            assert cobeam.bound(noisy, utility=utility, boxes=20).bound_with_slots >= best


def test_every_table_gives_the_fifth_percentile_of_one_user(result):
    table = overview.percentile_columns({"rate": result.rates}, result.served)
    (row,) = Comparison([result]).rows()
    assert table["rate"][1] == row["fifth_percentile_rate"] == result.rates.min()


@pytest.mark.parametrize("algorithm", ["mrt", "pricing"])
def test_with_direct_rays_the_utility_is_that_of_the_promised_rates(algorithm):
    result = run(city_network([0, 1, 2], rays=True), algorithm=algorithm, utility="sum")
    assert result.utility == pytest.approx(result.rates.mean())
    assert result.utility > 1.01 * result.history[-1], "which is of Rayleigh rates"
