"""The page to share: before and after, every candidate, and how to rebuild the winner."""

from pathlib import Path

from wcnn.io.pages import as_svg, chart_axes, write_page
from wcnn_tune.report.summary import Summary


def write_report(summary: Summary, path: Path) -> None:
    workshop = summary.workshop
    commands = workshop.commands(summary.winner.candidate)
    parts = {"chart": _chart(summary), "commands": commands, "private": workshop.without_paths}
    write_page(__package__, path, summary=summary, **parts)


def _chart(summary: Summary) -> bytes:
    """Draw flips against time as SVG, with each candidate's number from the table."""
    axes = chart_axes("time ÷ the baseline's", "estimated flips (%)", inches=(6.4, 3.6))
    for number, trial in enumerate(summary.state.trials, 1):
        if (measured := trial.measured) is None:
            continue
        rate = measured.quality.flip_rate
        is_winner = trial.candidate.name == summary.winner.name
        colour = "#b84a00" if measured.quality.losses else "#555555"
        colour = "#007a59" if is_winner else colour
        axes.vlines(measured.time, 100 * rate.low, 100 * rate.high, colour, linewidth=1, alpha=0.5)
        disc = {"boxstyle": "circle", "color": colour}
        point = measured.time, 100 * rate.value
        label = axes.text(*point, str(number), color="white", ha="center", va="center", size=8)
        label.set(bbox=disc, zorder=4 if is_winner else 3)
    slowest = max(each.time for each in summary.contenders)
    axes.axvline(summary.workshop.options.max_time, color="#999999", linestyle=":")
    axes.set_xlim(0, 1.2 * slowest)
    axes.set_ylim(bottom=0)
    return as_svg(axes)
