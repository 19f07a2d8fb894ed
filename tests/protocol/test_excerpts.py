"""A station that holds only its part of a sparse job does what it would do with the whole."""

from dataclasses import replace

import numpy as np
import pytest
from epochs import Epochs
from networks import city_network

from cobeam_maths.methods.registry import METHODS
from protocol import excerpts

# Out of order, with up to three users a station, and with stations that have none.
SERVING = [5, 0, 8, 3, 3, 1, 6, 0, 3, 7, 4]
SPARSE = [name for name, entry in METHODS.items() if entry.sparse and name != "zf"]


def uneven(serving=SERVING, rays=False):
    rng, users = np.random.default_rng(3), len(serving)
    scenario = city_network(serving, rays=rays, stations=max(serving) + 3)
    by_user = {name: rng.uniform(0.05, 0.2, users) for name in ("weights", "outage", "noise")}
    return replace(scenario, **by_user)


def epochs_of(scenario, algorithm, **options):
    """The published slots with every station, and then without the one that has most users."""
    site = Epochs(scenario, algorithm, max_rounds=2, deadline=1, **options)
    site.run(0.9)
    first = dict(site.published)
    site.kill(3)
    assert site.run(2).absent == [3] and len(first) == scenario.stations
    return [
        [(one.share, one.user, one.rate, *one.beam) for one in published[k].transmissions]
        for published in (first, site.published)
        for k in sorted(published)
    ]


@pytest.mark.parametrize(
    ("scenario", "algorithm", "options"),
    [
        *((uneven(), name, {}) for name in SPARSE),
        (uneven(rays=True), "hub", {"utility": "max-min"}),
        (uneven(list(range(7))), "pricing", {"utility": "max-min"}),
        (city_network(list(range(7))), "pricing", {"utility": "max-min"}),
    ],
)
def test_the_beams_are_those_of_stations_that_hold_the_whole_job(
    monkeypatch, scenario, algorithm, options
):
    with_parts = epochs_of(scenario, algorithm, **options)
    monkeypatch.setattr(excerpts, "has_excerpt", lambda *_: False)
    assert with_parts == epochs_of(scenario, algorithm, **options)


def test_a_part_has_only_the_links_near_its_station_and_survives_widening():
    job = Epochs(uneven(), "hub").job
    for station in range(job.stations):
        part, excerpt = excerpts.cut(job, station)
        assert len(excerpt.stations) <= 3
        assert excerpts.cut(excerpts.widen(part, excerpt), station) == (part, excerpt)
