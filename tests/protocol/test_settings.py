import math

import pytest

from cobeam_base.errors import InputError
from protocol.job import Job
from protocol.settings import Settings, applicable


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"tolerance": -1}, "--tolerance"),
        ({"tolerance": math.nan}, "--tolerance"),
        ({"max_rounds": 2.5}, "whole number"),
        ({"bits": 1}, "--bits"),
        ({"seed": -1}, "--seed"),
        ({"algorithm": "best"}, "--algorithm"),
        ({"utility": "mean"}, "utility"),
        ({"utility": -1}, "utility"),
        ({"link": "5g"}, "--link"),
        ({"loss": 1}, "--loss"),
        ({"tolerence": 0.1}, "Did you mean tolerance"),
        ({"neighbours": 2}, "whole table"),
        ({"algorithm": "central", "bits": 8}, "--bits does not apply"),
        ({"algorithm": "pricing", "solver": "clarabel"}, "--solver does not apply"),
        ({"as_published": True, "algorithm": "pricing"}, "--as-published does not apply"),
        ({"as_published": True, "solver": "fast"}, "--as-published"),
        ({"algorithm": "a.py:B", "parameters": {"x": print}}, "parameters"),
    ],
)
def test_a_bad_option_is_named(options, named):
    with pytest.raises(InputError, match=named):
        Settings.of(options)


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

    assert Job.from_dict(job(utility="2").to_dict()).digest == job(utility="harmonic").digest
    assert job(seed=1).digest != job().digest != job(noise=2.0).digest
