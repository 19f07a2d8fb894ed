"""The sketch: its bounds on the links, its promises, its utility, and its bytes."""

import zlib

import numpy as np
import pytest
from hub_runs import Run, case, method, solve, true_rates

import cobeam
from cobeam_base.errors import InputError
from cobeam_maths import slots
from cobeam_maths.draws import Problems
from cobeam_maths.hub.sketches import Report, Sketch
from cobeam_maths.hub.steering import unpack
from cobeam_maths.hub.wire import Reader

pytestmark = pytest.mark.filterwarnings("error")

SKETCH = {"algorithm": "sketch"}
KINDS = {
    "plain": case(0, range(4), antennas=12),
    "one station": case(1, [0]),
    "several users, an idle station": case(2, [3, 0, 0, 1, 3, 3]),
    "several users, many antennas": case(2, [3, 0, 0, 1, 3], antennas=10, keep=0.8),
    "sparse, with rays": case(3, [2, 0, 4, 1], keep=0.6, rays=True),
    "several users, with rays": case(4, [0, 1, 1, 2], antennas=9, rays=True),
}
kinds = pytest.mark.parametrize("given", KINDS.values(), ids=KINDS)


def assert_promises_hold(given, schedule, tight=0.0):
    assert sum(slot.share for slot in schedule) == pytest.approx(1, abs=1e-12)
    for slot in schedule:
        truth = true_rates(given, slot)
        assert (np.linalg.norm(slot.beams, axis=1) <= 1 + 1e-12).all()
        assert (slot.rates <= truth * (1 + 1e-7 * (given.mean is not None))).all()
        assert (slot.rates >= tight * truth).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_hub_sees_cross_links_from_above_and_own_links_from_below(seed):
    rng = np.random.default_rng(seed)
    given = case(seed, range(4), antennas=6, snr_db=25 * seed - 10)
    own, within = given.network.is_direct, 10 ** rng.uniform(-4, 0, 16)
    B = np.linalg.qr(rng.standard_normal((6, 2 * (seed + 1))).view(complex)).Q
    excess = unpack(Sketch.of(given.Q, None, own, B, within).links(own)) - B.conj().T @ given.Q @ B
    sizes = np.linalg.eigvalsh(np.where(own[:, None, None], -excess, excess))
    assert (sizes >= 0).all() and (sizes[:, -1] < 6 * within + 1e-3).all()


@kinds
def test_one_exchange_gives_the_hubs_utility_in_true_and_tight_promises(given):
    run, outcome = Run(given, **SKETCH), solve(given, **SKETCH)
    assert not run.step()
    schedule = run.slots()
    assert_promises_hold(given, schedule, tight=0.97)
    assert run.hub.rates == pytest.approx(slots.user_rates(schedule, given.network.users))
    assert run.hub.history == outcome.history
    assert outcome.utility >= 0.98 * solve(given).utility


@pytest.mark.parametrize("seed", range(33))
def test_no_promise_is_above_the_true_rate_from_minus_10_to_90_db(seed):
    rng = np.random.default_rng(seed)
    serving = range(rng.integers(2, 5)) if seed % 2 else rng.integers(0, 3, rng.integers(2, 5))
    given = case(
        seed,
        serving,
        antennas=rng.choice([1, 2, 4, 9, 20]),
        rank=rng.integers(1, 4),
        snr_db=-10 + 10 * (seed % 11),
        keep=rng.choice([0.7, 1]),
        rays=seed % 3 == 0,
    )
    utility = ["sum", "geometric", "harmonic", "max-min"][rng.integers(4)]
    outcome = solve(given, utility=utility, max_rounds=3, **SKETCH)
    assert outcome.utility > 0
    assert_promises_hold(given, outcome.slots)


def test_the_last_digits_of_a_row_do_not_change_the_rounding():
    for antennas in (2, 12):
        given = case(1, range(3), antennas=antennas)
        nudged = given._replace(Q=given.Q / 3 * (3 + 1e-14))
        assert solve(nudged, **SKETCH).rates == pytest.approx(
            solve(given, **SKETCH).rates, rel=1e-8
        )


def test_nulls_survive_the_sketch_at_70_db():
    given = case(0, range(3), antennas=24, rank=1, snr_db=70)
    assert solve(given, **SKETCH).utility > 0.98 * solve(given).utility


@pytest.mark.parametrize("utility", ["sum", "geometric", "max-min"])
def test_users_with_no_link_or_no_weight_are_left_out(utility):
    given = case(0, [0, 1, 2, 2, 3], antennas=9)
    given.Q[given.network.direct_link[1]] = given.weights[2] = 0
    outcome = solve(given, utility=utility, max_rounds=2, **SKETCH)
    assert outcome.utility > 0 and not outcome.rates[[1, 2]].any()
    assert not any(slot.beams[1].any() for slot in outcome.slots)


@pytest.mark.parametrize("kind", ["plain", "several users, with rays"])
def test_the_others_go_on_without_a_lost_station(kind):
    given = KINDS[kind]
    run = Run(given, max_rounds=2, **SKETCH)
    schedule = run.finish(lost=[1])
    assert_promises_hold(given, schedule)
    assert not any(slot.beams[1].any() for slot in schedule)
    assert ((run.hub.rates > 0) == (given.network.serving != 1)).all()


@kinds
def test_a_warm_start_is_kept_where_it_is_better(given):
    start = solve(given, tolerance=1e-5)
    outcome = solve(given, start.slots, max_rounds=1, **SKETCH)
    assert_promises_hold(given, outcome.slots)
    assert outcome.utility >= 0.997 * start.utility


def test_a_given_beam_is_not_taken_for_a_sketch_of_one_dimension():
    given = case(3, range(8), antennas=4, snr_db=-5, rank=1, keep=0.15)
    start = solve(given, slots=1)
    outcome = solve(given, start.slots, slots=1, **SKETCH)
    assert_promises_hold(given, outcome.slots)
    assert outcome.utility >= 0.99 * start.utility


@pytest.mark.parametrize("kind", ["plain", "several users, with rays"])
@pytest.mark.parametrize("antennas", [5, 18])
def test_a_limit_on_each_antenna_holds_with_or_without_a_start(kind, antennas):
    serving, rays = KINDS[kind].network.serving, KINDS[kind].mean is not None
    given, options = case(5, serving, antennas=antennas, rays=rays), {"max_rounds": 2, "slots": 2}
    problems = Problems.of(given.network, given.Q[None], *given[2:], antenna_limits=1 / antennas)
    (hub,) = method(given, **options).solve_batch(problems)
    for start in ((), solve(given, **options).slots):
        problems.given = start
        (outcome,) = method(given, **options, **SKETCH).solve_batch(problems)
        assert_promises_hold(given, outcome.slots, tight=0.97)
        assert max(abs(slot.beams).max() for slot in outcome.slots) ** 2 * antennas <= 1 + 1e-12
        assert outcome.utility > 0.95 * hub.utility


def test_the_pool_holds_mrt_which_the_rounds_miss_under_the_radios_cap():
    scenario = cobeam.generate("uma", rings=0, rayleigh=True, seed=53)
    sketch, mrt = (
        cobeam.run(scenario, algorithm=name, utility="geometric", in_process=True).utility_mbps
        for name in ("sketch", "mrt")
    )
    assert sketch > 0.998 * mrt


def test_a_restored_hub_makes_the_same_choice_and_has_kept_no_sketch():
    run = Run(case(0, range(3), antennas=24, rank=24), max_rounds=1, **SKETCH)
    run.step()
    restored, saved = run.new_hub(), run.hub.saved()
    restored.restore(saved)
    assert [each.data for each in restored.choice()] == [each.data for each in run.hub.choice()]
    assert sum(map(len, saved["coefficients"])) <= 3 * len(run.slots()) * 4 * 16


def test_a_link_beyond_the_range_of_the_codes_is_refused():
    with pytest.raises(InputError, match="dB above the noise"):
        solve(case(0, range(2), snr_db=160), **SKETCH)


HEAD = 12  # bytes, before the stream of a report with one sketch and MRT's


def opened(given=KINDS["sparse, with rays"]):
    """A run, the first station's report, and what that holds."""
    run = Run(given, max_rounds=1, **SKETCH)
    data = run.reports()[0]
    return run, data, Report.read(Reader(data), run.hub.timetable, 0, given.Q.shape[-1], True)


def test_every_cut_and_every_changed_byte_is_refused():
    run, data, report = opened()
    assert report.packet().data == data
    cut = [data[:end] for end in range(len(data))]
    changed = [data[:at] + bytes([data[at] ^ 0x81]) + data[at + 1 :] for at in range(len(data))]
    for wrong in (*cut, *changed, data + b"\0"):
        with pytest.raises(ValueError):
            run.hub.receive(0, wrong)


def test_an_oversized_report_is_refused_before_it_is_unpacked(monkeypatch):
    run, data, _ = opened()
    size, unpacked, real = len(zlib.decompress(data[HEAD:])), [], zlib.decompressobj

    class Counting:
        def __init__(self):
            self.stream = real()

        def decompress(self, *arguments):
            unpacked.append(self.stream.decompress(*arguments))
            return unpacked[-1]

    monkeypatch.setattr(zlib, "decompressobj", Counting)
    swollen = data[:HEAD] + zlib.compress(bytes(1000 * size))
    for wrong in (
        swollen,
        data + bytes(10**7),
        data[: HEAD - 1] + b"\xff" + data[HEAD:],
        b"\xff\xff" + data,
    ):
        with pytest.raises(ValueError):
            run.hub.receive(0, wrong)
    assert list(map(len, unpacked)) == [size + 1]


@pytest.mark.parametrize(
    ("field", "value"),
    [("exponents", 2**40), ("exponents", 60), ("bounds", 2**20), ("mean", np.nan), ("mean", 1e200)],
)
def test_a_sketch_with_a_number_out_of_range_is_refused(field, value):
    run, _, report = opened()
    wrong = report.sketches[0]._replace(**{field: 0 * getattr(report.sketches[0], field) + value})
    with pytest.raises(ValueError, match="a link whose gain"):
        run.hub.receive(0, report._replace(sketches=[wrong, report.sketches[1]]).packet().data)


def test_a_basis_that_is_far_from_orthonormal_is_refused():
    sketch = Sketch.of(np.eye(3)[None], None, np.ones(1, bool), np.eye(3, 2), np.ones(1))
    sketch._replace(basis=127 * np.eye(6, dtype=int)[[0, 2]]).check()
    for wrong in (np.zeros((2, 6), int), np.ones((2, 6), int)):
        with pytest.raises(ValueError):
            sketch._replace(basis=wrong).check()
