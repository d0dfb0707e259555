"""Lower precision. It applies to the two best fp32 candidates, as far as the target gains by it."""

from collections.abc import Iterator

from wcnn_tune.budget import estimate_seconds
from wcnn_tune.choice import choose
from wcnn_tune.remedies.protocol import Situation
from wcnn_tune.state import Candidate

_LEADERS = 2
_INT8_ESTIMATES = 3  # its calibration and search take about as long as so many estimates


def candidates(situation: Situation) -> Iterator[Candidate]:
    plan = situation.plan
    if plan.engine != situation.options.engine:  # the target cannot be timed here
        return
    sound = sorted((c for c in situation.contenders if not c.losses), key=lambda each: each.flips)
    ranked = [sound[0], choose(situation.contenders, situation.options.max_time), *sound]
    leaders = {c.name: c.candidate for c in ranked if c.measured.precision == "fp32"}
    int8 = {"needs_images": True, "seconds": _INT8_ESTIMATES * estimate_seconds(plan)}
    for candidate in list(leaders.values())[:_LEADERS]:
        if plan.on_gpu:
            yield candidate.plus("fp16", {"precision": "fp16"})
        else:
            yield candidate.plus("INT8", {"precision": "int8", "int8_for": "cpu"}, **int8)
        if plan.engine == "trt":
            yield candidate.plus("INT8", {"precision": "int8", "int8_for": "gpu"}, **int8)
