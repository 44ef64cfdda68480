"""The benchmark fails only if a peer is faster, or a cost grows faster than its input."""

from .benchmarks.verdict import Verdict


def test_only_a_faster_peer_fails():
    verdict = Verdict()
    verdict.check_lead("behind", 0.99)
    verdict.check_lead("level", 1)
    verdict.check_lead("ahead", 1.01)
    assert verdict.failures == ["behind: we are only 0.99 times as fast as a peer"]


def test_only_a_cost_that_outgrows_its_input_fails():
    verdict = Verdict()
    verdict.check_growth("steeper", input_growth=10, cost_growth=12.1)
    verdict.check_growth("linear, with noise", input_growth=10, cost_growth=11.9)
    verdict.check_growth("flat", input_growth=10, cost_growth=1)
    assert verdict.failures == ["steeper: 10.0 times the input costs 12.1 times as much"]
