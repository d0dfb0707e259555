"""Measuring the source and the students on the held-out images that the budget allows."""

import math
from collections.abc import Iterator

from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.progress import progress
from wcnn_convert.held_out import SOURCE, answers_to
from wcnn_convert.pairs import LEAST_IMAGES
from wcnn_convert.run import Conversion

# Measuring stops early at this share of the budget, but not before this many images.
_MEASURING_SHARE, _LEAST_MEASURED = 0.3, 10
_ENOUGH_TO_JUDGE = 300
# A student is allowed this much longer than the source took.
_MEASURING_SLACK = 1.15
# For writing the files, and for Python's start and exit, which the clock here does not see.
_OVERHEAD_SECONDS = 15.0


def measure_source(run: Conversion) -> tuple[float, float]:
    """Returns the window for learning, which leaves time to measure the students alike."""
    state, budget, began = run.state, 60 * run.state.settings.minutes, run.now()
    allowed = _MEASURING_SHARE * budget / (1 + len(run.students))
    state.answers[SOURCE] = []
    for position in _each(run, "Measuring the source", range(len(run.images.held_out))):
        if len(state.held_out) >= _LEAST_MEASURED and run.now() - began > allowed:
            break
        path = run.images.held_out[position]
        try:
            state.answers[SOURCE].append(answers_to(run.source, path))
            state.held_out.append(position)
        except BadImageError as error:
            run.pass_over(path, str(error))
    _check_readable_share(run)
    reserve = _MEASURING_SLACK * (run.now() - began) * len(run.students) + _OVERHEAD_SECONDS
    if run.now() + reserve >= budget:
        raise WcnnError(
            f"--minutes {state.settings.minutes:g} leaves no time to learn on this machine; "
            f"give at least {math.ceil((run.now() + reserve) / 30)}"
        )
    return run.now(), budget - reserve


def _check_readable_share(run: Conversion) -> None:
    images, measured = run.images, run.state.held_out
    tried = measured[-1] + 1 if len(measured) >= _LEAST_MEASURED else len(images.held_out)
    readable = len(measured) / tried * (len(images.learning) + len(images.held_out))
    if readable < LEAST_IMAGES or 2 * len(measured) < tried:
        raise WcnnError(
            f"{images.folder}: only {len(measured)} of {tried} images tried can be read, "
            "which leaves too few; convert the others to JPEG or PNG, or remove them"
        )
    if len(measured) < _ENOUGH_TO_JUDGE:
        warn(
            f"Note: {len(measured)} held-out images can show only a large change. "
            "More images and more minutes give a firmer verdict."
        )


def measure_students(run: Conversion) -> None:
    for name, student in run.students.items():
        rows = run.state.answers.setdefault(name, [])
        for position in _each(run, f"Measuring the {name}", run.state.held_out[len(rows) :]):
            path = run.images.held_out[position]
            try:
                rows.append(answers_to(student.model, path))
            except BadImageError as error:  # damaged since the source was measured
                run.pass_over(path, str(error))
                index = len(rows)
                del run.state.held_out[index]
                for answers in run.state.answers.values():
                    del answers[index : index + 1]


def _each(run: Conversion, description: str, positions: range | list[int]) -> Iterator[int]:
    with progress(description, len(positions)) as advance:
        for position in positions:
            run.at_safe_point()
            yield position
            advance(1)
