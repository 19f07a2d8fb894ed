"""Figures as a reader sees them."""

import math

import pytest

from cobeam_base.formats import number, percent, prefixed


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (math.e, "2.718"),
        (0.1, "0.1"),
        (2.50001, "2.500"),
        (0, "0"),
        (-12345.6, "-12,346"),
        (999.96, "1,000"),
        (1.23456e-7, "1.235e-07"),
        (math.inf, "inf"),
        (math.nan, "–"),
        (None, "–"),
    ],
)
def test_a_number_has_four_digits_or_is_whole(value, text):
    assert number(value) == text


def test_a_small_share_is_not_rounded_to_nothing():
    shares = [0.1234, 0.07, 1, 0, 1.2345e-5, None]
    assert list(map(percent, shares)) == ["12.3%", "7%", "100%", "0%", "0.00123%", "–"]


def test_a_prefix_follows_the_rounded_figure():
    assert [prefixed(value) for value in (999, 999.6, 1234, 2e9)] == ["999", "1k", "1.23k", "2G"]
    assert [prefixed(value, "B") for value in (12, 45_600)] == ["12 B", "45.6 kB"]
