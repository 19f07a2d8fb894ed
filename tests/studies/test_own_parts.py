"""What a user brings to a sweep: metrics, networks, and methods with parameters of their own."""

import csv
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from studies import EXAMPLES, rates, small, swept

import cobeam
from cobeam.comparing.comparison import decision_of


def gain(scenario, result):
    beam = result.slots[0].beams[0]
    return (beam.conj() @ scenario.Q[0, 0] @ beam).real


@pytest.mark.parametrize("counted", [False, True], ids=["batched", "driven"])
def test_own_and_built_in_metrics_are_columns(tmp_path, counted):
    study = small(["mrt", "tdma"], 3, {"power": [2, 5]}, count_traffic=counted, keep_beams=True)
    sweep = swept(study, tmp_path, metrics={"gain": gain})
    for row in sweep.table.itertuples():
        network = cobeam.generate(stations=3, antennas=3, power=row.power, seed=[0, row.draw])
        assert row.gain == pytest.approx(row.power * np.linalg.eigvalsh(network.Q[0, 0])[-1])
        assert row.total_power == pytest.approx(row.power * (3 if row.algorithm == "mrt" else 1))
        assert row.sum_rate == pytest.approx(row.rates.sum())
        assert row.jain == pytest.approx(row.rates.sum() ** 2 / (3 * row.rates @ row.rates))
        assert cobeam.evaluate(network, row.schedule).rates == pytest.approx(row.rates)
        assert (row.beams is None) == (row.algorithm == "tdma")
    again = cobeam.load_sweep(tmp_path)
    means = again.table.groupby(["power", "algorithm"]).gain.mean().tolist()
    assert again.metric("gain").value.tolist() == pytest.approx(means)
    assert again.summary().gain.tolist() == pytest.approx(means)
    tenth = np.percentile(
        rates(again.table.query("power == 2"), "mrt"), 12.5, method="inverted_cdf"
    )
    assert again.metric("rate_p12.5").value[0] == pytest.approx(tenth)
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["gain"]) == again.table.gain[0]


def test_a_metric_that_fails_stops_the_sweep_and_a_changed_one_is_noticed(tmp_path):
    with pytest.raises(cobeam.InputError, match="metric mine failed on draw 0 of mrt: KeyError"):
        swept(small(["mrt"]), tmp_path, metrics={"mine": lambda *_: {}[0]})
    swept(small(["mrt"]), tmp_path, metrics={"mine": lambda *_: 1})
    with pytest.raises(cobeam.InputError, match="metrics differ"):
        swept(small(["mrt"]), tmp_path, metrics={"mine": lambda *_: 2})
    with pytest.raises(cobeam.InputError, match="cannot be named utility"):
        swept(small(["mrt"]), tmp_path, metrics={"utility": gain})


def network(seed, snr_db=10):
    return cobeam.generate(stations=2 + seed % 2, antennas=2, snr_db=snr_db, seed=seed)


def utilities(scenarios):
    return [cobeam.run(one, algorithm="mrt", in_process=True).utility for one in scenarios]


def test_a_function_of_networks_gets_a_seed_and_the_grids_keys(tmp_path):
    study = {"draws": 2, "seed": 3, "grid": {"algorithm": ["mrt"], "snr_db": [0, 20]}}
    table = swept(study, tmp_path, scenarios=network).table
    expected = utilities(network(3_000_000 + d, snr) for snr in (0, 20) for d in range(2))
    assert table.utility.tolist() == pytest.approx(expected)
    with pytest.raises(cobeam.InputError, match="scenarios that you gave"):
        swept(study, tmp_path, scenarios=lambda seed, snr_db: network(seed + 1, snr_db))


def test_a_list_of_networks_and_a_metric_reach_the_workers(tmp_path):
    listed, study = list(map(network, range(3))), {"grid": {"algorithm": ["mrt", "tdma"]}}
    metrics = {"size": lambda scenario, _: scenario.stations}
    table = cobeam.sweep(study, tmp_path, scenarios=listed, metrics=metrics, workers=2).table
    assert table.utility[:3].tolist() == pytest.approx(utilities(listed))
    assert table["size"].tolist() == [2, 3, 2] * 2


@pytest.mark.parametrize(
    ("study", "scenarios", "message"),
    [
        ({}, [], "a list of scenarios"),
        ({}, [np.eye(2)], "is a ndarray"),
        ({"grid": {"eta": [1]}}, [network(0)], "takes no eta"),
        ({"grid": {"eta": [1]}}, network, "unexpected keyword argument 'eta'"),
    ],
)
def test_bad_networks_are_refused(tmp_path, study, scenarios, message):
    with pytest.raises(cobeam.InputError, match=message):
        swept(study, tmp_path, scenarios=scenarios)


class Fixed(cobeam.Method):
    def __init__(self, weights):
        self.beam = np.load(weights) if isinstance(weights, str) else weights

    def schedule(self, stations):
        return cobeam.Schedule(opening=[cobeam.Phase(lambda _: cobeam.Move(beam=self.beam * 1.0))])


class Fading(cobeam.Method):
    """It turns its power down, layer by layer."""

    def __init__(self, step, layers=3, aim=None):
        self.step, self.layers, self.aim = step, layers, aim

    def schedule(self, stations):
        act = cobeam.Phase(lambda turn: cobeam.Move(beam=turn.beam * self.step), gains="column")
        return cobeam.Schedule(round=[act], layers=self.layers, aim=self.aim)


BEAM = np.array([0.6, 0.8j, 0], np.complex64)


def test_classes_are_named_in_the_grid_and_each_takes_its_own_parameters(tmp_path):
    half = {"name": "half", "algorithm": "Fixed", "parameters": {"weights": BEAM / 2}}
    grid = {"parameters": {"step": np.array([1, 0.5])}}
    study = small(["Fixed", half, Fading], 1, grid, run={"parameters": {"weights": BEAM}})
    table = swept(study, tmp_path / "a", algorithms=[Fixed]).table
    assert table.algorithm.tolist() == ["Fixed", "half", "Fading"] * 2
    assert table.total_power.tolist() == pytest.approx([3, 0.75, 3, 3, 0.75, 3 / 64])
    with pytest.raises(cobeam.InputError, match=r"names the method Fixed.*only when you ask"):
        swept(study, tmp_path / "b")
    study["run"]["parameters"]["wieghts"] = 1
    with pytest.raises(cobeam.InputError, match="takes the parameter wieghts"):
        swept(study, tmp_path / "b", algorithms=[Fixed])


@pytest.mark.parametrize("in_file", [False, True], ids=["array", "file"])
def test_a_sweep_does_not_go_on_after_the_weights_change(tmp_path, in_file):
    def sweep_with(beam, draws):
        np.save(tmp_path / "w.npy", beam)
        run = {"parameters": {"weights": tmp_path / "w.npy" if in_file else beam}}
        return swept(small([Fixed], draws, run=run), tmp_path / "out")

    sweep_with(BEAM, 1)
    assert sweep_with(BEAM.copy(), 2).complete
    with pytest.raises(cobeam.InputError, match="parameters of Fixed have changed"):
        sweep_with(BEAM[::-1], 3)


class FromCheckpoint(Fixed):
    def __init__(self, checkpoint, note):
        super().__init__(os.path.join(checkpoint, "layers", "w.npy"))


def test_a_sweep_does_not_go_on_after_a_folder_of_weights_changes(tmp_path):
    def sweep_with(beam, draws):
        np.save(tmp_path / "layers" / "w.npy", beam)
        run = {"parameters": {"checkpoint": tmp_path, "note": "."}}
        return swept(small([FromCheckpoint], draws, run=run), tmp_path / "out")

    (tmp_path / "layers").mkdir()
    sweep_with(BEAM, 1)
    assert sweep_with(BEAM, 2).summary().compared.tolist() == [2]
    with pytest.raises(cobeam.InputError, match="parameters of FromCheckpoint have changed"):
        sweep_with(BEAM[::-1], 3)


def test_the_interval_of_the_power_ends_at_the_limit(tmp_path):
    def one_draw_is_quiet(draws):
        return np.array([0, 1, 1])[:, None, None] * BEAM * np.sqrt(draws.power)[..., None]

    study = small(["mrt"], 3, {"power": [1, 2]})
    sweep = swept(study, tmp_path, beams={"mine": one_draw_is_quiet})
    assert sweep.metric("total_power").ci_high.tolist() == pytest.approx([3, 3, 6, 6])


def test_every_layer_is_a_round_even_one_that_changes_nothing(tmp_path):
    sweep = swept(small([Fading], 1, run={"parameters": {"step": 1, "layers": 5}}), tmp_path)
    (row,) = sweep.table.itertuples()
    assert (row.status, row.rounds, sweep.warnings) == ("converged", 5, [])
    assert cobeam.plot(sweep, "convergence").axes[0].lines[0].get_xdata().tolist() == [*range(6)]
    cut = cobeam.run(algorithm=Fading, parameters={"step": 1}, max_rounds=2, in_process=True)
    assert (cut.stop, cut.rounds) == ("max-rounds", 2)


@pytest.mark.parametrize("aim", [None, "least power"])
def test_a_method_with_another_aim_gets_no_advice_on_the_utility(tmp_path, aim):
    parameters = {"step": 0.3, "aim": aim}
    result = cobeam.run(algorithm=Fading, parameters=parameters, in_process=True)
    sweep = swept(small([Fading], 1, run={"parameters": parameters}), tmp_path)
    for caveats in (result.caveats, sweep.caveats):
        codes = {caveat.code for caveat in caveats} & {"utility-fell", "below-tdma"}
        assert bool(codes) == (aim is None)


def test_the_hub_on_equal_slots_and_the_note_on_unequal_ones(tmp_path):
    equal, cells = "central-hub-equal-slots", {"model": "hex", "rings": 0, "users_per_cell": 2}
    study = {"draws": 1, "keep_beams": True, "scenario": cells, "run": {"utility": "geometric"}}
    study["grid"] = {"algorithm": ["hub", equal, "mrt"]}
    sweep, network = swept(study, tmp_path), cobeam.generate(**cells, seed=[0, 0])
    _, ours, mrt = sweep.table.schedule
    for slot, like in zip(ours, mrt, strict=True):
        assert (slot.share, *slot.users) == (like.share, *like.users)
        alone = cobeam.Scenario(network.Q[:, slot.users], network.noise[slot.users], network.power)
        hub = cobeam.run(alone, algorithm="hub", slots=1, utility="geometric", in_process=True)
        assert slot.rates == pytest.approx(hub.rates, rel=1e-4)
    answer = cobeam.compare(network, ["hub", "mrt"], in_process=True)
    texts = sweep.latex(), cobeam.plot(sweep).caption, *decision_of(answer).footnotes()
    assert sum("chosen freely under hub" in text for text in (*texts, *sweep.warnings)) == 4
    assert "freely" not in sweep.latex(methods=[equal, "mrt"])
    assert "chosen freely under hub" in sweep.latex(kind="paired")


def test_beams_that_are_neither_a_function_nor_a_folder_are_refused(tmp_path):
    with pytest.raises(cobeam.InputError, match="a function of the draws, or a folder"):
        swept(small(["mrt"], 1), tmp_path, beams={"mine": np.ones((1, 3, 3))})


def test_the_worked_example_trains_runs_and_sweeps(tmp_path):
    script = [sys.executable, EXAMPLES / "unfolded.py", tmp_path, "--small"]
    said = subprocess.run(script, check=True, timeout=250, capture_output=True, text=True).stdout
    before, after = (float(word) for word in said.split()[5:8:2])
    assert after > before and "converged after 2 rounds" in said
    assert all((tmp_path / f"{name}.png").stat().st_size for name in ("true", "interference"))
    delivered = (
        cobeam.load_sweep(tmp_path / "sweep").summary().groupby("algorithm").delivered.last()
    )
    assert delivered["Unfolded"] > delivered["mrt"] and {"pricing", "sketch"} < {*delivered.index}


def test_the_worked_examples_stations_play_the_network_that_it_trains():
    example = runpy.run_path(str(EXAMPLES / "unfolded.py"))
    scenario, weights = cobeam.generate(), np.array([[0.5, 1], [-1, 0.3]])
    options = {"algorithm": example["Unfolded"], "parameters": {"weights": weights}}
    trained = example["unfolded_beams"](np, scenario.Q[None] / scenario.noise[0], weights)[0]
    expected = cobeam.outage_rates(scenario.Q, trained, scenario.noise)
    assert cobeam.run(scenario, in_process=True, **options).rates == pytest.approx(expected)
