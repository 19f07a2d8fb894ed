"""Hub pricing: its promises, its utility, and its rounds as bytes."""

import numpy as np
import pytest
from hub_runs import Case, Run, case, settings, solve, true_rates
from random_networks import networks

import cobeam
from cobeam_base.errors import InputError
from cobeam_maths import batch, exhaustive, slots
from cobeam_maths.draws import Problems
from cobeam_maths.hub.timetable import Timetable
from cobeam_maths.network import Network
from cobeam_maths.radio import NR_EFFICIENCY, NR_PEAK, Radio
from cobeam_maths.utility import beta_of, mean_rate

pytestmark = pytest.mark.filterwarnings("error")

KINDS = {
    "plain": case(0, range(4)),
    "one station": case(1, [0]),
    "one station, with rays": case(1, [0, 0], rays=True),  # no slot adds anything to TDMA's
    "several users, an idle station": case(2, [3, 0, 0, 1, 3, 3]),
    "sparse, with rays": case(3, [2, 0, 4, 1], keep=0.6, rays=True),
    "several users, with rays": case(4, [0, 1, 1, 2], rays=True),
    "compact TDMA": case(5, np.arange(66) % 40, antennas=1, snr_db=60, keep=0.9),
}
kinds = pytest.mark.parametrize("given", KINDS.values(), ids=KINDS)


def assert_promises_hold(given, schedule, tight=0.0):
    assert sum(slot.share for slot in schedule) == pytest.approx(1, abs=1e-12)
    for slot in schedule:
        truth = true_rates(given, slot)
        assert slot.share > 0 and (np.linalg.norm(slot.beams, axis=1) <= 1 + 1e-12).all()
        assert (slot.rates <= truth * (1 + 1e-7 * (given.mean is not None))).all()
        assert (slot.rates >= tight * truth).all()


def tdma_utility(given, utility):
    beams = np.linalg.eigh(given.Q[given.network.direct_link])[1][..., -1]
    turns = slots.equal_slots(given.network, beams, in_turn=True)
    rated = [slot._replace(rates=true_rates(given, slot)) for slot in turns]
    return mean_rate(slots.user_rates(rated, given.network.users), given.weights, beta_of(utility))


@kinds
def test_bytes_and_lockstep_find_the_same_true_and_tight_schedule(given):
    run, outcome = Run(given, max_rounds=4), solve(given, max_rounds=4)
    schedule = run.finish()
    assert_promises_hold(given, schedule, tight=0.998)
    assert run.hub.rates == pytest.approx(slots.user_rates(schedule, given.network.users))
    assert run.hub.history == pytest.approx(outcome.history, rel=1e-9)
    assert run.values == outcome.values
    assert outcome.utility >= tdma_utility(given, "geometric") * (1 - 1e-5)
    for sent, planned, other in zip(schedule, run.hub.plan(), outcome.slots, strict=True):
        assert (sent.share, sent.in_turn) == (planned.share, planned.in_turn)
        assert (sent.users == planned.users).all() and (sent.rates == planned.rates).all()
        assert sent.beams == pytest.approx(other.beams, abs=1e-8)


def test_beyond_64_users_tdma_is_a_slot_for_each_of_a_stations_users():
    schedule = solve(KINDS["compact TDMA"], max_rounds=1).slots
    assert [(slot.users >= 0).sum() for slot in schedule if slot.in_turn] == [40, 26]


@pytest.mark.parametrize("seed", range(6))
def test_never_below_tdma_nor_one_set_of_beams(seed):
    rng = np.random.default_rng(seed)
    utility = ["sum", 0.5, "geometric", "harmonic", 5, "max-min"][seed]
    shape = {"antennas": rng.integers(1, 5), "rank": rng.integers(1, 4)}
    given = case(seed, range(rng.integers(2, 6)), snr_db=rng.uniform(-10, 50), **shape)
    mixed, single = solve(given, utility=utility), solve(given, utility=utility, slots=1)
    assert mixed.utility >= max(tdma_utility(given, utility) * (1 - 1e-9), 0.99 * single.utility)
    assert len(single.slots) == 1 and (np.diff(mixed.history) >= -1e-12).all()
    assert_promises_hold(given, mixed.slots, tight=0.99)


@pytest.mark.parametrize("utility", ["sum", "geometric", "max-min"])
@pytest.mark.parametrize("snr_db", [-150, 125])
def test_promises_hold_at_any_snr(utility, snr_db):
    given = case(7, range(3), antennas=4, rank=1, snr_db=snr_db)
    outcome = solve(given, utility=utility, max_rounds=3)
    assert_promises_hold(given, outcome.slots)
    assert outcome.utility >= tdma_utility(given, utility) * (1 - 1e-9) > 0


def test_a_link_beyond_the_range_of_the_codes_is_refused():
    with pytest.raises(InputError, match="dB above the noise"):
        solve(case(0, range(2), snr_db=160))


@pytest.mark.parametrize("utility", ["geometric", "max-min"])
def test_a_station_may_need_under_a_millionth_of_its_power(utility):
    Q = np.array([1e12, 1e10, 0, 1e2], complex).reshape(4, 1, 1)
    given = case(0, range(2))._replace(Q=Q, weights=np.ones(2))
    (slot,) = solve(given, utility=utility, slots=1).slots
    assert 0 < abs(slot.beams[0, 0]) ** 2 < 1e-7 and slot.rates.min() > 1


@pytest.mark.parametrize("utility", ["geometric", "harmonic"])
def test_one_set_of_beams_meets_the_exhaustive_search(utility):
    Q, weights, beta = networks(4, 2, 3), [0.3, 0.7], beta_of(utility)
    best = mean_rate(exhaustive.search(Q, weights, 0.1, beta)[1], weights, beta)
    options = settings(utility=utility, slots=1)
    found = batch.solve(Problems.of(Network.complete(2), Q, weights, 0.1), options)
    assert [outcome.utility for outcome in found] == pytest.approx(best, rel=3e-3)


def test_a_draw_is_solved_alike_alone_and_in_a_batch():
    cases = [case(seed, [0, 1, 2, 2], rays=True) for seed in range(3)]
    cases = [each._replace(outage=0.1) for each in cases]
    Q, weights, mean = (np.array([each[field] for each in cases]) for field in (1, 2, 4))
    found = batch.solve(Problems.of(cases[0].network, Q, weights, 0.1, mean), settings())
    assert len({outcome.rounds for outcome in found}) > 1
    for each, outcome in zip(cases, found, strict=True):
        assert outcome.history == pytest.approx(solve(each).history, rel=1e-6)


@pytest.mark.parametrize("utility", ["sum", "geometric", "max-min"])
def test_users_with_no_link_or_no_weight_are_left_out(utility):
    given = case(0, [0, 1, 2, 2, 3])
    given.Q[given.network.direct_link[1]] = given.weights[2] = 0
    outcome = solve(given, utility=utility, max_rounds=2)
    assert outcome.utility > 0 and not outcome.rates[[1, 2]].any()
    assert not any(slot.beams[1].any() for slot in outcome.slots)


@pytest.mark.parametrize("kind", ["plain", "several users, with rays"])
def test_a_run_cut_short_keeps_its_promises_even_if_the_stations_have_gone_on(kind):
    run, choices = Run(KINDS[kind], max_rounds=3), []
    assert not run.slots()[0].beams.any()
    while run.step():
        choices.append(run.hub.choice())
    for choice in choices:
        assert_promises_hold(KINDS[kind], run.slots(choice))


def test_before_the_closing_round_rays_get_the_rayleigh_rates_for_a_lower_outage():
    given = KINDS["sparse, with rays"]
    run = Run(given)
    run.step()
    cautious = given._replace(mean=None, outage=given.outage / (1 + given.outage))
    assert_promises_hold(cautious, run.slots(), tight=0.998)


@pytest.mark.parametrize("kind", ["plain", "several users, with rays"])
@pytest.mark.parametrize("after", [0, 1, 3])
def test_a_lost_station_falls_silent_and_the_others_go_on(kind, after):
    given = KINDS[kind]
    run = Run(given, max_rounds=2 if given.mean is not None else 5)
    for _ in range(after):
        run.step()
    schedule = run.finish(lost=[1])
    assert_promises_hold(given, schedule)
    assert not any(slot.beams[1].any() for slot in schedule)
    assert ((run.hub.rates > 0) == (given.network.serving != 1)).all()


@pytest.mark.parametrize("utility", ["geometric", "max-min"])
def test_a_hub_restored_after_every_round_makes_the_same_choice(utility):
    given, options = KINDS["sparse, with rays"], {"utility": utility, "max_rounds": 3}
    steady, restarted, going = Run(given, **options), Run(given, **options), True
    steady.finish()
    while going:
        going, saved = restarted.step(), restarted.hub.saved()
        restarted.hub = restarted.new_hub()
        restarted.hub.restore(saved)
    again, once = ([packet.data for packet in run.hub.choice()] for run in (restarted, steady))
    assert again == once


@pytest.mark.parametrize("kind", ["plain", "several users, an idle station"])
def test_a_warm_start_loses_nothing_and_ends_sooner(kind):
    given = KINDS[kind]
    cold = solve(given)
    run, warm = Run(given, cold.slots), solve(given, cold.slots)
    assert_promises_hold(given, run.finish(), tight=0.998)
    assert run.hub.history == pytest.approx(warm.history, rel=1e-9)
    assert warm.history[0] >= cold.utility * (1 - 1e-6) and warm.rounds < cold.rounds


def test_a_warm_start_that_serves_few_users_still_reaches_all():
    given = KINDS["several users, an idle station"]
    beams = np.eye(4, 3, dtype=complex) * [[1], [0], [0], [0]]
    start = [slots.Slot(1 / 20, np.array([1, -1, -1, 0]), beams, np.zeros(4))] * 20
    assert solve(given, start).utility > 1.1 * tdma_utility(given, "geometric")


def test_stations_with_different_warm_starts_are_refused():
    given = KINDS["plain"]
    cold, warm = Run(given), Run(given, solve(given, max_rounds=1).slots)
    for k, report in enumerate(cold.reports()[:1] + warm.reports()[1:]):
        cold.hub.receive(k, report)
    with pytest.raises(InputError, match="different numbers of slots"):
        cold.hub.advance(lost=())


def test_a_malformed_report_is_refused_in_every_round():
    run, going = Run(KINDS["several users, with rays"], max_rounds=2), True
    while going:
        report = run.method.respond(run.known(0), run.states[0], run.answers[0])[1].data
        for wrong in (b"", report[:-1], report + b"\0\0", report[:2] + b"\xff" * len(report[2:])):
            with pytest.raises(ValueError):
                run.hub.receive(0, wrong)
        going = run.step()


def test_every_user_has_a_slot_and_too_few_slots_are_refused():
    network = Network.complete(3, np.array([0, 0, 0, 2, 2]))
    assert len(Timetable(network, "auto", 0).users) == 12
    assert set(Timetable(network, 3, 0).users.ravel()) == {-1, 0, 1, 2, 3, 4}
    with pytest.raises(InputError, match="Give at least 3"):
        Timetable(network, 2, 0)


@pytest.mark.parametrize("snr_db, rays", [(45, False), (60, False), (45, True)])
def test_the_hub_shares_the_time_by_what_the_radio_can_carry(snr_db, rays):
    """Each station alone is far above the peak, and together they are near it."""
    network = case(3, range(3), antennas=4, snr_db=snr_db, rank=1 + rays, rays=rays)

    def carried(**options):
        sent = solve(network, **options).slots
        mbps = Radio("nr", 20, 1).user_mbps(sent, 3)
        return mean_rate(mbps, network.weights, 1), max(slot.rates.max() for slot in sent)

    capped, fastest = carried(bandwidth_mhz=20)
    assert capped >= 0.99 * carried(bandwidth_mhz=20, slots=1)[0]
    assert capped >= carried(bandwidth_mhz=20, algorithm="tdma")[0]
    assert capped >= carried(bandwidth_mhz=20, radio="shannon")[0] == carried()[0]
    assert fastest > NR_PEAK / NR_EFFICIENCY  # the promises themselves are not cut


def test_turns_are_not_taken_where_sending_together_reaches_the_peak():
    """Together each user gets 13.4 bit/s/Hz, and alone 39.9, of which the radio carries 9.1."""
    gains = np.array([1e13, 1e8, 1e8, 1e13])[:, None, None] + 0j
    network = Case(Network.complete(2), gains, np.ones(2), np.full(2, 0.1))
    assert solve(network).rates == pytest.approx(39.94 / 2, rel=1e-3)
    mbps = Radio("nr", 20, 1).user_mbps(solve(network, bandwidth_mhz=20).slots, 2)
    assert mbps == pytest.approx(20 * NR_PEAK)


def test_the_pool_holds_mrt_which_the_rounds_miss_under_the_cap():
    scenario = cobeam.generate("uma", rings=0, rayleigh=True, seed=53)
    hub, mrt = (
        cobeam.run(scenario, algorithm=name, utility="geometric", in_process=True).utility_mbps
        for name in ("hub", "mrt")
    )
    assert hub > 0.999 * mrt


@pytest.mark.parametrize("cells, users, antennas", [(1, 4, 8), (2, 1, 1)])
def test_rays_are_rated_where_no_slot_adds_anything_to_tdma(cells, users, antennas):
    sizes = {"stations": cells, "users_per_cell": users, "antennas": antennas}
    for seed in range(3):
        scenario = cobeam.generate("umi", indoor_share=0, seed=seed, **sizes)
        result = cobeam.run(scenario, algorithm="hub", utility="geometric", in_process=True)
        assert result.utility_mbps >= 0.999 * mean_rate(result.tdma_mbps, scenario.weights, 1) > 0
