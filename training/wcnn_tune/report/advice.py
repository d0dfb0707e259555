"""What to do next, from what the search has measured."""

from collections.abc import Iterator

from wcnn.data.selections import read_selection
from wcnn_tune.report.findings import doubtful
from wcnn_tune.report.summary import Summary
from wcnn_tune.selection import frontier
from wcnn_tune.state import LearningCurve

_WORTH_SAYING = 0.01  # of accuracy
_TOLD_APART = 1.96  # standard errors


def advise(summary: Summary) -> list[str]:
    lines = list(about_labels(summary.state.curve)) if summary.state.curve else []
    if (audited := summary.builder.audited).exists():
        images = read_selection(audited)
        if count := len(doubtful(images)):
            lines.append(f"Look at {count} of the {len(images)} labels checked: see review.html.")
    return lines + list(filter(None, (_minutes(summary), _milliseconds(summary))))


def about_labels(curve: LearningCurve) -> Iterator[str]:
    *_, half, whole = [min(curve.recalls), *sorted(curve.recalls)]
    gain, margin = curve.recalls[whole] - curve.recalls[half], _TOLD_APART * curve.error
    if gain - margin > 0 and gain >= _WORTH_SAYING:
        verdict = "More labels should help"
    elif gain + margin < 2 * _WORTH_SAYING:
        verdict = "More labels like these would add little"
    else:
        verdict = "These images are too few to tell what more labels would add"
    yield (
        f"{verdict}: from {half} to {whole}, a probe's mean recall went from "
        f"{curve.recalls[half]:.1%} to {curve.recalls[whole]:.1%}, by {100 * gain:+.1f} ± "
        f"{100 * margin:.1f} points."
    )
    before, after = curve.weakest_recalls[half], curve.weakest_recalls[whole]
    if after <= 1 - _WORTH_SAYING:
        rival = f", and is most often taken for {curve.taken_for!r}" if curve.taken_for else ""
        change = f"went from {before:.0%} to {after:.0%}{rival}"
        yield f"If you add any, start with {curve.weakest!r}: it {change}."


def _minutes(summary: Summary) -> str | None:
    """Say what the long training gained over its start, which bounds what more of it would."""
    trials = {each.name: each for each in summary.completed}
    long = (each for each in trials.values() if each.candidate.recipe == "steady")
    if (after := next(long, None)) is None:
        return None
    start = after.candidate.starts_from
    before = trials.get(start.name if start else "", summary.completed[0])
    minutes = after.candidate.train.get("minutes", 0)
    change = f"flips from {before.flips:.1%} to {after.flips:.1%}"
    if after.measured.quality.stable_accuracy:
        change = f"stable accuracy from {before.merit[0]:.1%} to {after.merit[0]:.1%}, and {change}"
    has_gained = after.is_more_accurate_than(before) or after.is_steadier_than(before)
    verdict = "may buy a little more" if has_gained else "are unlikely to help"
    return f"More minutes {verdict}: a training of up to {minutes:.3g} minutes took {change}."


def _milliseconds(summary: Summary) -> str | None:
    """Say what more milliseconds would buy, as far as this search has seen."""
    if summary.written.quality.stable_accuracy is None:
        return None
    best = frontier(summary.completed)[-1]
    gain = best.merit[0] - summary.proven.merit[0]
    if best.time > summary.max_time and gain >= _WORTH_SAYING:
        return (
            f"With --max-latency-ms {best.time * summary.baseline_ms:.2g}, {best.name} would add "
            f"about {100 * gain:.0f} points of stable accuracy."
        )
    limit = summary.max_time * summary.baseline_ms
    costs = {
        each: each.design.least_cost * summary.state.plan.stock_ms for each in summary.state.ranking
    }
    top = max(costs, key=lambda each: each.score, default=None)
    within = max((each.score for each, ms in costs.items() if ms <= limit), default=0)
    if top and within and top.score - within >= _WORTH_SAYING:
        return (
            f"With --max-latency-ms {costs[top]:.2g}, {top.design.name} could be tried, whose "
            f"probe scores {100 * (top.score - within):.0f} points more than any faster one's."
        )
    return "Nothing that was tried or ranked gains from a looser limit." if costs else None
