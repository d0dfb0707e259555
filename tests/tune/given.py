"""Searches whose candidates or measurements are given."""

from types import SimpleNamespace

from wcnn_tune import schedule
from wcnn_tune.state import Measurement


def only_these(monkeypatch, *candidates):
    """Let a search try these after its baseline, and nothing else."""
    monkeypatch.setattr(schedule, "_trainings", lambda _: ())
    monkeypatch.setattr(schedule, "_exports", lambda _: candidates)


def measured(flips, time, stable=None, losses=(), precision="fp32", margin=0, whole_frame=False):
    """Flips within a tenth of each other cannot be told apart, nor accuracies within a point."""
    quality = SimpleNamespace(
        flip_rate=SimpleNamespace(value=flips),
        stable_accuracy=stable and SimpleNamespace(value=stable),
        losses=list(losses),
        overturned=[],
        preprocessing=SimpleNamespace(margin=margin, whole_frame=whole_frame),
        chance_steadier=lambda other: float(flips < 0.9 * other.flip_rate.value),
        chance_more_accurate=lambda other: bool(
            stable and stable > other.stable_accuracy.value + 0.01
        ),
    )
    return Measurement(quality=quality, time=time, precision=precision)
