"""A quick part of benchmarks/odd_networks.py."""

import pytest
from odd_cases import check, odd_case

from cobeam_maths.methods.registry import METHODS


@pytest.mark.parametrize("place, algorithm", list(enumerate(METHODS)))
def test_no_method_crashes_or_overstates_a_rate(place, algorithm):
    for seed in range(10 * place, 10 * place + 10):
        scenario, options = odd_case(seed)
        check(scenario, algorithm, options)
