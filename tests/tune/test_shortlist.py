"""Which ranked designs get more of the time."""

import pytest

from wcnn_tune.shortlist import is_hopeless, shortlist
from wcnn_tune.state import Design, Ranked


def ranked(model, side, score, error=0.01):
    return Ranked(Design(model=model, size=(side, side), least_cost=side), score, error, side)


@pytest.mark.parametrize(("error", "side"), [(0.01, 112), (0.002, 168)])
def test_a_slower_design_must_lead_by_more_than_the_noise(error, side):
    (first,) = shortlist([ranked("a", 112, 0.749, error), ranked("a", 168, 0.765, error)])
    assert first.design.size[0] == side


@pytest.mark.parametrize(("top", "side"), [(0.72, 112), (0.912, 168)])
def test_a_few_points_are_a_tie_only_among_weak_probes(top, side):
    (first,) = shortlist([ranked("a", 112, top - 0.024, 0.02), ranked("a", 168, top, 0.02)])
    assert first.design.size[0] == side


def test_a_weak_best_probe_gets_a_rival_of_another_network():
    rows = [ranked("a", 1, 0.8), ranked("a", 2, 0.79), ranked("b", 3, 0.72), ranked("c", 4, 0.71)]
    assert shortlist(rows) == [rows[0], rows[2]]
    assert shortlist([rows[0], ranked("b", 3, 0.6)]) == rows[:1]


def test_a_weak_best_probe_gives_way_to_its_own_networks_faster_form():
    rows = [ranked("a", 168, 0.734), ranked("a", 112, 0.723), ranked("b", 96, 0.72)]
    assert shortlist(rows) == rows[1:]


@pytest.mark.parametrize(
    ("slow", "most", "side"), [(0.77, 200, 168), (0.77, 150, 112), (0.83, 150, 168), (0.77, 9, 168)]
)
def test_a_design_too_slow_to_train_in_time_must_lead_by_far(slow, most, side):
    first, *_ = shortlist([ranked("a", 168, slow), ranked("b", 112, 0.7)], most)
    assert first.design.size[0] == side


def test_a_network_far_behind_is_not_ranked_at_more_sizes():
    rows = [ranked("a", 112, 0.95), ranked("b", 160, 0.86)]
    hopeless = [is_hopeless(Design(model=model, size=(384, 384)), rows) for model in "abc"]
    assert hopeless == [False, True, False]
