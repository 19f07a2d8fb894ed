import math
import subprocess
import sys

import pytest
import typer

import cobeam
from cobeam.cli.main import app
from cobeam_base.errors import InputError
from cobeam_base.records import convert
from protocol.job import Job
from protocol.settings import OPTIONS, Settings, applicable


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"tolerance": -1}, "tolerance"),
        ({"tolerance": math.nan}, "tolerance"),
        ({"max_rounds": 2.5}, "whole number"),
        ({"bits": 1}, "bits"),
        ({"seed": -1}, "seed"),
        ({"algorithm": "best"}, "algorithm"),
        ({"utility": "mean"}, "utility"),
        ({"utility": -1}, "utility"),
        ({"link": "5g"}, "link"),
        ({"loss": 1}, "loss"),
        ({"tolerence": 0.1}, "Did you mean tolerance"),
        ({"neighbours": 2}, "neighbours does not apply to sca.*pricing"),
        ({"algorithm": "central", "bits": 8}, "bits does not apply"),
        ({"algorithm": "pricing", "solver": "clarabel"}, "solver does not apply"),
        ({"as_published": True, "algorithm": "pricing"}, "as_published does not apply"),
        ({"algorithm": "central", "solver": "ecos"}, "Use fast or clarabel"),
        ({"trace": "yes"}, "true or false"),
        ({"as_published": True, "solver": "fast"}, "as_published"),
        ({"algorithm": "a.py:B", "parameters": {"x": print}}, "parameters"),
    ],
)
def test_a_bad_option_is_named(options, named):
    with pytest.raises(InputError, match=named):
        Settings.of(options)


def test_parameters_may_be_typed_as_on_the_command_line():
    typed = ["step=0.5", "mode=a=b", "sizes=[1, 2]"]
    parameters = Settings("a.py:B", parameters=typed).parameters
    assert parameters == {"step": 0.5, "mode": "a=b", "sizes": [1, 2]}
    with pytest.raises(InputError, match="NAME=VALUE"):
        Settings("a.py:B", parameters=["step"])


def test_as_published_brings_the_papers_solver_and_rule():
    settings = Settings.of({"as_published": True})
    assert (settings.solver, settings.tolerance) == ("clarabel", 0.01)


def test_a_baseline_is_as_published_in_any_letter_case():
    assert Settings.of({"algorithm": "MRT", "as_published": True}).solver == "fast"


def test_a_comparison_gives_each_scheme_the_options_that_it_takes():
    shared = {"bits": 8, "neighbours": 2, "link": "dsl", "solver": "ecos"}
    assert applicable(shared, "sca").keys() == {"bits", "link", "solver"}
    assert applicable(shared, "central").keys() == {"link"}


def test_a_jobs_digest_survives_its_file_and_follows_its_settings():
    def job(noise=1.0, **options):
        return Job((2, 3), (0.5, 0.5), (0.1, 0.2), (1.0, noise), Settings(**options))

    assert convert(job(utility="2").to_dict(), Job).digest == job(utility="harmonic").digest
    assert job(seed=1).digest != job().digest != job(noise=2.0).digest


@pytest.mark.parametrize(
    ("algorithm", "one_shot", "option", "value"),
    [
        ("central", True, "on_loss", "hold"),
        ("sca", False, "centre_link", "fibre"),
        ("sca", False, "solve_cost_ms", 1),
        ("mrt", True, "tolerance", 0.1),
        ("tdma", True, "max_rounds", 3),
        *[("a.py:B", True, name, 4) for name in ("starts", "bits", "max_rounds")],
    ],
)
def test_an_ignored_option_is_accepted_named_and_not_claimed(algorithm, one_shot, option, value):
    given = Settings.of({"algorithm": algorithm, option: value})
    settings, (warning,) = given.in_effect(one_shot=one_shot, simulated=False)
    assert settings == Settings(algorithm)
    assert warning.text.startswith(f"{option} was ignored")


def test_options_that_act_bring_no_warning():
    for settings in (
        Settings("central", tolerance=0.1, starts=2, centre_link="none", solve_cost_ms=1),
        Settings("a.py:B", bits=4, starts=2, on_loss="hold"),
    ):
        assert settings.in_effect(one_shot=False, simulated=True) == (settings, [])


@pytest.mark.parametrize("command", ["run", "compare", "deploy"])
def test_every_option_is_a_flag(command):
    parameters = typer.main.get_command(app).commands[command].params
    assert {one.flag for one in OPTIONS.values()} <= {flag for p in parameters for flag in p.opts}


def test_the_command_line_starts_without_numpy():
    program = "import sys, cobeam.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_one_shot_method_of_a_users_own_does_not_claim_starts_or_bits():
    class Once(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule()

    result = cobeam.run(algorithm=Once, starts=3, bits=8, in_process=True)
    assert (result.settings["starts"], result.settings["bits"]) == (1, None)
    assert not [text for text in result.departures if "starts" in text or "bits" in text]
    assert "starts was ignored: Once does not iterate." in result.warnings
