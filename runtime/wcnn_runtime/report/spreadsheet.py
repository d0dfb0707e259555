"""Predictions as CSV."""

import csv
import io
import re

from wcnn_runtime.prediction import Predictions

_VERSION = 1
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([=+\-@'].*|[\d.,:/%$€£()\s-]*\d[\d.,:/%()\s-]*(e[+-]?\d+)?|true|false"
    r"|[\d\s-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s-]*\d*(?<=\d))\s*",
    re.IGNORECASE | re.DOTALL,
)


def as_csv(answers: Predictions) -> bytes:
    """A row for each guess, and one without a guess for each skipped image."""
    table = csv.writer(text := io.StringIO())
    table.writerow(["file", "rank", "label", "index", "probability", "format_version"])
    for image in answers.predictions:
        for rank, guess in enumerate(image.top, 1):
            cells = [_as_text(guess.label), guess.index, f"{guess.probability:.6g}"]
            table.writerow([_as_text(image.file), rank, *cells, _VERSION])
    table.writerows([_as_text(file), "", "", "", "", _VERSION] for file in answers.skipped)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel takes a code page


def _as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.fullmatch(name[:200]) else name
