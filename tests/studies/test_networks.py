"""Sweeps over slots, several users a station, listed links and direct rays; and the bound."""

import numpy as np
import pytest
from studies import small, swept

import cobeam

NETWORKS = {
    "several users": {"model": "random", "stations": 3, "antennas": 2, "users_per_cell": 2},
    "listed links": {"model": "random", "stations": 4, "antennas": 2, "keep_links": 2},
    "uma": {"model": "uma", "rings": 0, "antennas": 2, "users_per_cell": 2, "keep_links": 2},
    "umi": {"model": "umi", "rings": 0, "antennas": 2},
}


@pytest.mark.parametrize("scenario", NETWORKS.values(), ids=NETWORKS)
def test_batched_rows_are_the_runs_of_the_stations(tmp_path, scenario):
    run = {"utility": "geometric", "max_rounds": 4}
    study = small(["hub", "pricing", "tdma"], 2, scenario=scenario, run=run)
    table = swept(study, tmp_path).table
    assert table.hops.isna().all()  # none was driven
    for row in table[table.draw == 1].itertuples():
        network = cobeam.generate(**scenario, seed=[0, 1])
        result = cobeam.run(network, algorithm=row.algorithm, in_process=True, **run)
        assert (row.status, row.values) == (result.stop, result.traffic.values)
        np.testing.assert_allclose(row.rates, result.rates, rtol=1e-5, atol=1e-8)
        assert len(row.rates) == network.users


def test_slots_and_fading_on_the_grid(tmp_path):
    grid = {"slots": [1, "auto"], "fading": ["rayleigh", "exact"]}
    scenario = NETWORKS["umi"] | {"indoor_share": 0}
    study = small(["hub", "mrt"], 2, grid, scenario=scenario, run={"utility": "geometric"})
    means = swept(study, tmp_path).summary().set_index(["algorithm", "slots", "fading"]).utility
    assert means["mrt", "1", "exact"] == means["mrt", "auto", "exact"]
    assert means["mrt", "1", "exact"] > means["mrt", "1", "rayleigh"]
    assert means["hub", "auto", "rayleigh"] > means["hub", "1", "rayleigh"]


def test_wire_bytes_are_counted(tmp_path):
    sweep = swept(small(["hub"], 1, count_traffic=True, run={"max_rounds": 3}), tmp_path)
    network = cobeam.generate(stations=3, antennas=3, seed=[0, 0])
    result = cobeam.run(network, algorithm="hub", max_rounds=3, in_process=True, solve_cost_ms=1)
    assert sweep.table.wire_bytes[0] == result.traffic.wire_bytes > sweep.table.bytes[0]
    assert sweep.at_budgets(wire_bytes=[1e9]).utility[0] == result.utility


def test_the_bound_is_a_row_that_no_method_passes(tmp_path):
    bounds = [
        {"name": one, "algorithm": one, "boxes": 200} for one in ("bound", "bound-with-slots")
    ]
    grid = {"stations": [2], "utility": ["geometric"]}
    sweep = swept(small(["exhaustive", "hub", *bounds], 1, grid), tmp_path)
    search, hub, single, mixed = sweep.table.utility.to_numpy().reshape(4, -1)
    assert (search <= single).all() and (hub <= mixed).all() and (single < 1.2 * search).all()
    assert sweep.to_target().algorithm.tolist() == ["exhaustive", "hub"]
    assert sweep.summary().rate_p5.isna().tolist() == [False, False, True, True]
    with pytest.raises(cobeam.InputError, match="one user a station"):
        swept(small(["bound"], scenario=NETWORKS["several users"]), tmp_path / "refused")
