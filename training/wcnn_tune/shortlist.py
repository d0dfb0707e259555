"""Which of the ranked designs deserve more of the time. It runs nothing."""

import math
from collections.abc import Sequence

from wcnn_tune.state import Design, Ranked

STRONG_PROBE = 0.9
"""Above this score, no weaker network catches up in minutes."""
_WITHIN_REACH = 0.1  # of a weaker best score, for a network that fine-tuning may carry ahead
_TIE = 0.01, 0.03  # the least and the most by which scores differ and are tied
_MOST_OF_ERRORS = 0.1


def is_clearly_above(first: Ranked, second: Ranked) -> bool:
    noise = 2 * math.hypot(first.error, second.error)
    # Near the top, a few points are a large share of the errors.
    most = _MOST_OF_ERRORS * (1 - second.score)
    return first.score - second.score > max(_TIE[0], min(noise, most, _TIE[1]))


def is_hopeless(design: Design, ranking: Sequence[Ranked]) -> bool:
    """Whether its network is too far behind for another size to help."""
    own = [each.score for each in ranking if each.design.model == design.model]
    top = max((each.score for each in ranking), default=0)
    reach = _WITHIN_REACH / 2 if top >= STRONG_PROBE else _WITHIN_REACH
    return bool(own) and max(own) < top - reach


def shortlist(ranking: Sequence[Ranked], most_view_seconds: float = math.inf) -> list[Ranked]:
    """Return the design to train, and another network's if that could overtake it."""
    ordered = sorted(ranking, key=lambda each: -each.score)
    if not ordered:
        return []
    if ordered[0].score >= STRONG_PROBE:
        return [_cheapest_equal(ordered)]
    # A weak probe needs training, which gains more than a slow design's lead.
    near = [each for each in ordered if each.score >= ordered[0].score - _WITHIN_REACH]
    near = [each for each in near if each.view_seconds <= most_view_seconds] or near
    own = [each for each in near if each.design.model == near[0].design.model]
    rivals = [each for each in near if each not in own]
    return [_cheapest_equal(own), *rivals[:1]]


def _cheapest_equal(ordered: Sequence[Ranked]) -> Ranked:
    tied = (each for each in ordered if not is_clearly_above(ordered[0], each))
    return min(tied, key=lambda each: each.design.least_cost)
