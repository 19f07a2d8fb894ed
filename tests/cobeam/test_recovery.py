"""A lost station's beams, taken from what it saved, in every slot."""

import json
import random

import chaos
import numpy as np
import pytest
from networks import slot_rates

from cobeam.results.result import from_dict
from cobeam.results.summary import summarise
from cobeam.running.recovery import recover_lost_beams

SCHEDULED = [n for n, (network, _, _) in enumerate(chaos.CASES) if network in ("city", "rays")]


def lose_station_0(case, share_of_the_run, on_loss="stop"):
    """The coordinator's own result and the recovered one, each after saving and opening."""
    scenario, job, rows, custom = chaos.setting(case, on_loss)
    network = chaos.ChaoticNetwork(job, rows, custom, random.Random(0))
    network.deaths[0] = [(int(share_of_the_run * chaos.undisturbed(case)[1][0]), None)]
    record = network.run().record
    records = (record, recover_lost_beams(record, scenario, rows, network.checkpoints))
    texts = (json.dumps(summarise(one).to_dict(), allow_nan=False) for one in records)
    return scenario, *(from_dict(json.loads(text), "result") for text in texts)


@pytest.mark.parametrize("share_of_the_run", [0.2, 0.7])
@pytest.mark.parametrize("case", SCHEDULED)
def test_the_recovered_beams_keep_what_the_coordinator_promised(case, share_of_the_run):
    scenario, seen, recovered = lose_station_0(case, share_of_the_run)
    assert np.isnan(seen.slots[0].beams[0]).all() and recovered.stop == "station-lost"
    assert (recovered.rates >= seen.rates * (1 - 1e-6)).all()
    assert recovered.fading != "cautious-rayleigh"
    for slot in recovered.slots:
        assert slot.rates == pytest.approx(slot_rates(scenario, slot), rel=1e-6)
