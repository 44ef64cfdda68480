"""The benchmark reports every miss, and fails only on one that is beyond its noise."""

import pytest

from .benchmarks.targets import Targets


@pytest.mark.parametrize(
    ("kind", "figure", "misses", "failed"),
    [
        ("at_least", 2, [], False),
        ("at_least", 1.81, ["Missed, within the noise: row: 1.81, under 2"], False),
        ("at_least", 1.79, ["FAILED: row: 1.79, under 2"], True),
        ("at_most", 2, [], False),
        ("at_most", 2.19, ["Missed, within the noise: row: 2.19, over 2"], False),
        ("at_most", 2.21, ["FAILED: row: 2.21, over 2"], True),
    ],
)
def test_the_noise_is_a_tenth(kind, figure, misses, failed):
    getattr(targets := Targets(), kind)(2, figure, "row")
    assert (targets.misses, targets.failed) == (misses, failed)


def test_a_later_miss_within_the_noise_does_not_hide_a_failure():
    (targets := Targets()).at_most(200, 201, "bytes", noise=0)
    targets.at_most(200, 201, "time")
    assert (len(targets.misses), targets.failed) == (2, True)
