"""The rules of the choice, on measurements that are given."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tune.given import measured
from wcnn_tune.selection import CompletedTrial, choose, frontier, why_it_lost
from wcnn_tune.state import Candidate


def trial(name, flips, time, stable=0.8, losses=()):
    return CompletedTrial(Candidate(name=name), measured(flips, time, stable, losses))


BASELINE = trial("baseline", 4, 1)


@pytest.mark.parametrize(
    ("loser", "reason"),
    [
        (trial("a", 1, 0.5, 0.9, ["loss"]), "not as good as the baseline: loss"),
        (trial("a", 5, 0.5, 0.99), "more flips than the baseline"),
        (trial("a", 1, 1.2, 0.99), "slower than the limit"),
        (trial("a", 1.9, 1, 0.905), "slower, and not clearly better"),
        (trial("a", 3, 0.3, 0.895), "more flips"),
        (trial("a", 0.5, 0.1, 0.85), "a lower stable accuracy"),
    ],
)
def test_why_a_candidate_loses(loser, reason):
    winner = trial("winner", 2, 0.6, 0.9)
    assert choose([BASELINE, loser, winner], 1.1) == winner
    assert why_it_lost(loser, winner, BASELINE, 1.1) == reason


def test_of_the_equally_accurate_a_clearly_steadier_one_beats_a_faster():
    rows = ("fast", 2, 0.5, 0.96), ("locked", 1, 0.6, 0.955)
    assert choose([BASELINE, *(trial(*row) for row in rows)], 1.1).name == "locked"


def test_the_ranking_decides_what_a_few_images_cannot():
    strong = trial("strong", 4, 1.1)._replace(prior=0.9)
    assert choose([BASELINE._replace(prior=0.7), strong], 1.1) == strong
    assert choose([BASELINE._replace(prior=0.89), strong], 1.1).name == "baseline"


def test_without_labels_the_steadiest_wins():
    rows = ("baseline", 4, 1), ("steady", 1, 0.9), ("fast", 3, 0.3)
    assert choose([trial(*row, stable=None) for row in rows], 1.1).name == "steady"


def test_an_impossible_time_takes_the_fastest_without_a_loss():
    others = [trial("fast", 4, 0.5), trial("wrong", 1, 0.2, losses=["less accurate"])]
    assert choose([BASELINE, *others], 0.01).name == "fast"


def test_the_frontier_has_those_that_no_faster_one_beats():
    rows = ("a", 2, 0.2, 0.7), ("b", 2, 0.5, 0.9), ("c", 2, 0.7, 0.85), ("d", 2, 3, 0.95)
    found = frontier([BASELINE, *(trial(*row) for row in rows)])
    assert [each.name for each in found] == ["a", "b", "d"]


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0.1, 2), st.floats(0.1, 1)), max_size=6))
def test_the_choice_is_never_clearly_worse_than_the_baseline(rows):
    winner = choose([BASELINE, *(trial("a", *row) for row in rows)], 1.1)
    assert winner.time <= 1.1
    assert not BASELINE.is_steadier_than(winner)
    assert not BASELINE.is_more_accurate_than(winner)
