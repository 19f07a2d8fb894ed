"""Users' methods: what they are handed, what they may return, and how they reach a process."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest
from networks import paper_network, true_rates

import cobeam
from bs_agent.user_methods import method_for
from cobeam_maths.methods import baselines, pricing, sca
from protocol.job import Job
from protocol.settings import Settings

LEAKAGE = f"{Path(__file__).parents[2] / 'examples' / 'leakage.py'}:Leakage"


def method_that(act, **phase):
    class Mine(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(round=[cobeam.Phase(act, **phase)])

    return Mine


def run(method, **options):
    return cobeam.run(paper_network(), algorithm=method, in_process=True, **options)


def test_the_example_beats_mrt_alike_on_both_drivers():
    scenario, options = paper_network(), {"algorithm": LEAKAGE, "parameters": {"boldness": 0.7}}
    real, memory = (cobeam.run(scenario, in_process=flag, **options) for flag in (False, True))
    assert np.array_equal(real.beams, memory.beams)
    assert real.rates == pytest.approx(true_rates(scenario, real.beams))
    assert real.utility > 1.1 * real.history[0]
    assert real.traffic.values == 6 * (2 * real.rounds + 1)
    assert not np.array_equal(run(LEAKAGE).history, real.history), "the parameter has an effect"


def test_built_in_methods_run_unchanged_as_a_users_class():
    assert np.array_equal(run(pricing.ParallelPricing).beams, run("parallel-pricing").beams)

    class Sca(sca.Sca):
        def __init__(self):
            super().__init__(Settings())

    assert np.array_equal(run(Sca).beams, run("sca").beams)


def test_a_method_is_handed_its_own_row_and_cannot_change_it():
    scenario, seen = paper_network(), {}

    def look(turn):
        seen[turn.station] = turn
        return cobeam.Move()

    run(method_that(look))
    for k, turn in seen.items():
        assert np.allclose(turn.row, scenario.Q[k] / scenario.noise[0]) and turn.table is None
        assert turn.row.base is None and not turn.row.flags.writeable
    assert len({turn.rng.random() for turn in seen.values()}) == 3


def test_rates_come_from_the_beams_whatever_the_method_claims_or_omits():
    def wander(turn):
        beam = turn.rng.normal(size=4)
        return cobeam.Move(beam=beam / np.linalg.norm(beam), state={"rate": 99.0})

    class LateMove(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(round=[cobeam.Phase(gains="column"), cobeam.Phase(wander)])

    class OneShot(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(wander)])

    for method in (method_that(wander), LateMove, OneShot):
        result = run(method, max_rounds=2)
        assert not result.beams.imag.any()
        assert result.rates == pytest.approx(true_rates(paper_network(), result.beams))


def test_a_class_derived_from_a_built_in_one_does_not_score_itself():
    class Mine(baselines.Tdma):
        pass

    result = run(Mine)
    assert result.rates == pytest.approx(true_rates(paper_network(), result.beams))


def test_a_mover_acts_even_if_its_phase_addresses_only_itself():
    def halve(turn):
        return cobeam.Move(beam=turn.beam / 2, send=dict.fromkeys(turn.to, 1.0))

    assert run(method_that(halve, to=[0]), max_rounds=1).power == pytest.approx([0.25] * 3)


def test_an_extraction_that_leaves_a_factor_is_an_error():
    def spread(turn):
        return cobeam.Move(beam=np.eye(4)[:, :2] / 2)

    class Mine(cobeam.Method):
        def schedule(self, stations):
            phases = [cobeam.Phase(spread, gains="column")]
            return cobeam.Schedule(round=phases, extract=lambda turn: cobeam.Move())

    with pytest.raises(cobeam.RunError, match=r"Mine failed at station 0.*still a factor"):
        run(Mine)


@pytest.mark.parametrize(
    ("move", "said"),
    [
        (lambda turn: 1 / 0, r"ZeroDivisionError.*test_own_methods.py, line"),
        (lambda turn: sys.exit(0), "SystemExit"),
        (lambda turn: turn.beam, "Return a cobeam.Move"),
        (lambda turn: cobeam.Move(beam=np.ones(3)), r"shape \(3,\)"),
        (lambda turn: cobeam.Move(beam=np.eye(4)[:, :2] / 2), r"shape \(4, 2\)"),
        (lambda turn: cobeam.Move(beam=2 * turn.beam), "4 times the power limit"),
        (lambda turn: cobeam.Move(beam=turn.beam * np.nan), "not finite"),
        (lambda turn: cobeam.Move(send={0: [1j]}), "complex"),
        (lambda turn: cobeam.Move(send={0: np.inf}), "not finite"),
        (lambda turn: cobeam.Move(send={7: 1}), "does not address"),
        (lambda turn: cobeam.Move(state={"f": print}), "state must be"),
    ],
)
def test_a_bad_move_names_the_method_the_station_and_the_round(move, said):
    def act(turn):
        if (turn.station, turn.round) == (1, 2):
            return move(turn)
        return cobeam.Move(beam=np.roll(turn.beam, 1))

    with pytest.raises(
        cobeam.RunError, match=f"Mine failed at station 1 in round 2: .*{said}"
    ) as e:
        run(method_that(act, to="all", gains="column"))
    left = e.value.result
    assert left.rounds == 1 and left.rates == pytest.approx(true_rates(paper_network(), left.beams))


@pytest.mark.parametrize(
    ("phase", "said"), [({"movers": [3]}, "from 0 to 2"), ({"gains": "row"}, "gains must be")]
)
def test_a_bad_schedule_is_refused_before_the_run(phase, said):
    with pytest.raises(cobeam.InputError, match=said):
        run(method_that(lambda turn: cobeam.Move(), **phase))


def test_a_wrong_parameter_or_name_is_refused():
    with pytest.raises(cobeam.InputError, match="bold"):
        run(LEAKAGE, parameters={"bold": 1})
    with pytest.raises(cobeam.InputError, match="It has: Leakage"):
        run(LEAKAGE + "s")


def test_in_a_comparison_each_method_gets_the_parameters_that_it_takes():
    methods = [LEAKAGE, method_that(lambda turn: cobeam.Move())]
    table = cobeam.compare(paper_network(), methods, parameters={"boldness": 1}, in_process=True)
    assert [result.settings["parameters"] for result in table.results] == [{"boldness": 1}, {}]
    with pytest.raises(cobeam.InputError, match="parameter bold"):
        cobeam.compare(paper_network(), methods, parameters={"bold": 1}, in_process=True)


def test_a_jobs_own_word_loads_no_code(tmp_path):
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'sprung')!r}, 'w')")
    job = Job((2,), (1.0,), (0.1,), (1.0,), Settings(algorithm=f"{tmp_path / 'trap.py'}:Trap"))
    with pytest.raises(cobeam.InputError, match="only when you ask"):
        method_for(job)
    assert not (tmp_path / "sprung").exists()


def test_one_ctrl_c_breaks_off_solves_that_hang_at_every_station_in_memory():
    pressed = []

    def act(turn):
        if turn.round == 3:
            if not pressed:
                pressed.append(turn.station)
                os.kill(os.getpid(), signal.SIGINT)
            time.sleep(600)
        return cobeam.Move(beam=np.roll(turn.beam, 1))

    with pytest.raises(KeyboardInterrupt) as caught:
        run(method_that(act, gains="column"), tolerance=0, link="dsl")
    left = caught.value.result
    assert (left.stop, left.rounds) == ("interrupted", 2)
    assert left.rates == pytest.approx(true_rates(paper_network(), left.beams))


class Dawdler(cobeam.Method):
    def __init__(self, seconds):
        self.seconds = seconds

    def schedule(self, stations):
        return cobeam.Schedule(opening=[cobeam.Phase(self.think, movers=[1], to="all")])

    def think(self, turn):
        time.sleep(self.seconds)
        return cobeam.Move()


def test_a_slow_solve_is_not_a_death_but_has_a_deadline_of_its_own():
    options = {"algorithm": Dawdler, "deadline": 2, "join_deadline": 60}
    assert cobeam.run(paper_network(2), parameters={"seconds": 5}, **options).stop == "converged"
    with pytest.raises(cobeam.RunError, match=r"solve at station 1 took over 0\.5 s"):
        cobeam.run(paper_network(2), parameters={"seconds": 600}, solve_deadline=0.5, **options)


class Stuck(cobeam.Method):
    def __init__(self, where):
        while where == "__init__":
            time.sleep(0.01)

    def schedule(self, stations):
        while True:
            time.sleep(0.01)


@pytest.mark.parametrize("where", ["__init__", "schedule"])
def test_a_method_that_hangs_before_its_run_is_given_up(where):
    with pytest.raises(cobeam.RunError, match=r"Stuck spent over 0\.5 s.*raise join_deadline"):
        cobeam.run(algorithm=Stuck, parameters={"where": where}, join_deadline=0.5)


def test_a_class_in_an_unguarded_script_runs_on_real_processes(tmp_path):
    script = """
        import json
        from dataclasses import dataclass
        import numpy as np
        import shapes.ramp
        from numpy.linalg import norm
        import cobeam

        LENGTH = np.array(8)
        unit = lambda vector: np.array(vector) / norm(vector)

        @dataclass
        class Fixed(cobeam.Method):
            def schedule(self, stations):
                return cobeam.Schedule(opening=[cobeam.Phase(self.move)])

            def move(self, turn):
                result = unit(shapes.ramp.up_to(LENGTH))
                print("chatter")
                return cobeam.Move(beam=result)

        result = open(__file__)  # not the method's own `result`, so it must not matter
        result = cobeam.run(algorithm=Fixed)
        print(json.dumps(result.beams.real.tolist()))
    """
    (tmp_path / "job.py").write_text(textwrap.dedent(script))
    (tmp_path / "shapes").mkdir()
    (tmp_path / "shapes" / "__init__.py").touch()
    (tmp_path / "shapes" / "ramp.py").write_text("def up_to(n): return list(range(1, n + 1))")
    printed = subprocess.check_output([sys.executable, "job.py"], cwd=tmp_path, timeout=120)
    assert np.allclose(json.loads(printed), np.arange(1, 9) / 204**0.5)


@pytest.mark.parametrize("gains", [None, "table"])
def test_an_opening_alone_sees_the_gains_of_the_start(gains):
    seen = {}

    def look(turn):
        seen[turn.station] = turn.rate, turn.table
        return cobeam.Move()

    class Once(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(look, gains=gains)])

    result = run(Once)
    assert [seen[k][0] for k in range(3)] == pytest.approx(
        true_rates(paper_network(), result.beams)
    )
    assert gains is None or (seen[0][1] > 0).all()


@pytest.mark.parametrize("guard", ["damp", "thin", "none"])
def test_a_start_that_the_guard_kept_is_not_passed_off_as_the_methods_choice(guard):
    class Codebook(cobeam.Method):
        def schedule(self, stations):
            first_antenna = cobeam.Phase(lambda _: cobeam.Move(beam=np.eye(4)[0]), gains="column")
            return cobeam.Schedule(round=[first_antenna], guard=guard)

    result = run(Codebook, max_rounds=5)
    kept = tuple(np.flatnonzero(result.beams[:, 1]).tolist())
    named = [caveat.nodes for caveat in result.caveats if caveat.code == "start-returned"]
    assert named == ([] if guard == "none" else [kept])


def test_a_state_may_have_tuples_for_keys():
    def remember(turn):
        assert turn.round == 1 or turn.state["seen"][0, (1, "a")] == turn.round - 1
        return cobeam.Move(beam=0.9 * turn.beam, state={"seen": {(0, (1, "a")): turn.round}})

    assert cobeam.run(algorithm=method_that(remember), in_process=True, max_rounds=3).rounds == 3
