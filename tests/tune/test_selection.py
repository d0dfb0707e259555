"""The rules of the choice, on measurements that are given."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tune.given import measured
from wcnn_tune.selection import Contender, choose, frontier, why_it_lost
from wcnn_tune.state import Candidate


def contender(name, flips, time, stable=0.8, losses=()):
    return Contender(Candidate(name=name), measured(flips, time, stable, losses))


BASELINE = contender("baseline", 4, 1)


@pytest.mark.parametrize(
    ("loser", "reason"),
    [
        (contender("a", 1, 0.5, 0.9, ["loss"]), "not as good as the baseline: loss"),
        (contender("a", 5, 0.5, 0.99), "more flips than the baseline"),
        (contender("a", 1, 1.2, 0.99), "slower than the limit"),
        (contender("a", 1.9, 1, 0.905), "slower, and not clearly better"),
        (contender("a", 3, 0.3, 0.895), "more flips"),
        (contender("a", 0.5, 0.1, 0.85), "a lower stable accuracy"),
    ],
)
def test_why_a_candidate_loses(loser, reason):
    winner = contender("winner", 2, 0.6, 0.9)
    assert choose([BASELINE, loser, winner], 1.1) == winner
    assert why_it_lost(loser, winner, BASELINE, 1.1) == reason


def test_without_labels_the_steadiest_wins():
    rows = ("baseline", 4, 1), ("steady", 1, 0.9), ("fast", 3, 0.3)
    assert choose([contender(*row, stable=None) for row in rows], 1.1).name == "steady"


def test_an_impossible_time_takes_the_fastest_without_a_loss():
    others = [contender("fast", 4, 0.5), contender("wrong", 1, 0.2, losses=["less accurate"])]
    assert choose([BASELINE, *others], 0.01).name == "fast"


def test_the_frontier_has_those_that_no_faster_one_beats():
    rows = ("a", 2, 0.2, 0.7), ("b", 2, 0.5, 0.9), ("c", 2, 0.7, 0.85), ("d", 2, 3, 0.95)
    found = frontier([BASELINE, *(contender(*row) for row in rows)])
    assert [each.name for each in found] == ["a", "b", "d"]


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0.1, 2), st.floats(0.1, 1)), max_size=6))
def test_the_choice_is_never_clearly_worse_than_the_baseline(rows):
    winner = choose([BASELINE, *(contender("a", *row) for row in rows)], 1.1)
    assert winner.time <= 1.1
    assert not BASELINE.is_steadier_than(winner)
    assert not BASELINE.is_more_accurate_than(winner)
