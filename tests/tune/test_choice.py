"""The rules of the choice, on measurements that are given."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wcnn_tune import budget
from wcnn_tune.choice import Contender, choose, why_it_lost
from wcnn_tune.state import Candidate, TrainingPlan


def contender(name, flips, time, losses=()):
    """Flip rates within a tenth of each other cannot be told apart."""
    quality = SimpleNamespace(
        flip_rate=SimpleNamespace(value=flips),
        losses=list(losses),
        chance_steadier=lambda other: float(flips < 0.9 * other.flip_rate.value),
    )
    return Contender(Candidate(name=name), SimpleNamespace(quality=quality, time=time))


BASELINE = contender("baseline", 4, 1)


@pytest.mark.parametrize(
    ("loser", "reason"),
    [
        (
            contender("a", 1, 0.5, ["less accurate"]),
            "not as good as the baseline: less accurate",
        ),
        (contender("a", 1, 1.2), "slower than --max-time 1.1"),
        (contender("a", 1.9, 1), "slower, and not clearly steadier"),
        (contender("a", 3, 0.3), "more flips"),
    ],
)
def test_why_a_candidate_loses(loser, reason):
    winner = contender("winner", 2, 0.6)
    assert choose([BASELINE, loser, winner], 1.1) == winner
    assert why_it_lost(loser, winner, 1.1) == reason


def test_an_impossible_time_takes_the_fastest_without_a_loss():
    others = [contender("fast", 5, 0.5), contender("wrong", 1, 0.2, ["less accurate"])]
    assert choose([BASELINE, *others], 0.01).name == "fast"


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0.1, 2), st.booleans()), max_size=6))
def test_the_choice_is_never_clearly_worse_than_the_baseline(rows):
    others = [contender("a", flips, time, ["loss"] if lost else []) for flips, time, lost in rows]
    winner = choose([BASELINE, *others], 1.1)
    assert not winner.losses
    assert winner.time <= 1.1
    assert not BASELINE.is_steadier_than(winner)


@given(st.integers(10, 10**5), st.floats(1, 1000), st.floats(0, 10**5), st.integers(1, 4))
def test_planned_trainings_fit_their_time(images, epoch_seconds, seconds, wanted):
    plan = TrainingPlan(
        size=(96, 96),
        images=images,
        epoch_seconds=epoch_seconds,
        is_one_size=False,
        has_rare_class=False,
    )
    count, epochs = budget.steady_schedule(plan, seconds, wanted)
    assert count <= wanted
    assert count * budget.steady_work(epochs, plan.size) * epoch_seconds <= seconds + 1e-6
