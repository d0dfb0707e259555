"""The page to share: before and after, every candidate, and how to rebuild the winner."""

from pathlib import Path

from wcnn.io.pages import as_svg, chart_axes, write_page
from wcnn_tune.report.summary import Summary
from wcnn_tune.selection import frontier


def write_report(summary: Summary, advice: list[str], path: Path) -> None:
    builder = summary.builder
    commands = builder.commands(summary.winner.candidate)
    parts = {"chart": _chart(summary), "commands": commands, "private": builder.without_paths}
    write_page(__package__, path, summary=summary, advice=advice, **parts)


def _chart(summary: Summary) -> bytes:
    """Draw merit against time as SVG, with each candidate's number from the table."""
    has_labels = all(each.measured.quality.stable_accuracy for each in summary.completed)
    merit = "estimated stable accuracy (%)" if has_labels else "estimated flips (%)"
    axes = chart_axes("milliseconds for an image", merit, inches=(6.4, 3.6))
    numbers = {trial.candidate.name: k for k, trial in enumerate(summary.state.trials, 1)}
    points = {}
    for each in summary.completed:
        quality = each.measured.quality
        rate = (has_labels and quality.stable_accuracy) or quality.flip_rate
        is_winner = each.name == summary.winner.name
        colour = "#007a59" if is_winner else "#b84a00" if each.losses else "#555555"
        points[each.name] = ms, value = each.time * summary.baseline_ms, 100 * rate.value
        axes.vlines(ms, 100 * rate.low, 100 * rate.high, colour, linewidth=1, alpha=0.5)
        label = axes.text(ms, value, str(numbers[each.name]), color="white", size=8)
        disc = {"boxstyle": "circle", "color": colour}
        label.set(bbox=disc, ha="center", va="center", zorder=4 if is_winner else 3)
    best = [points[each.name] for each in frontier(summary.completed)]
    axes.step(*zip(*best, strict=True), where="post", color="#007a59", linewidth=1)
    limit = summary.max_time * summary.baseline_ms
    slowest = max(ms for ms, _ in points.values())
    axes.axvline(limit, color="#999999", linestyle=":")
    axes.set_xlim(0, 1.2 * max(slowest, min(limit, 3 * slowest)))
    return as_svg(axes)
