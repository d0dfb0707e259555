"""CSV files in which a spreadsheet takes names as text."""

import csv
import io
import re
from collections.abc import Iterable

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t(ember)?)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
# What a spreadsheet would take for a formula, a truth value or an error; or for a number, an
# amount, a date or a time, which is a digit among nothing but their signs and words.
_NOT_TEXT = re.compile(
    r"\s*+([=+\-@'＝＋－＠].*|true|false|#[a-z/0]+[!?]?"
    rf"|(?=.*\d)([\d\s.,:/%()+\-$¢-¥₠-₿]|{_MONTH}|(?<=[\d.])[et](?=[+-]?\d)"
    r"|(?<=[\d\s])[ap]m|(?<=\s)[ap]$|(?<=:\d\d)z$)++)\s*",
    re.IGNORECASE | re.DOTALL,
)


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for something else."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def from_text(cell: str) -> str:
    """Undo ``as_text``."""
    return cell[1:] if cell[:1] == "'" and _NOT_TEXT.fullmatch(cell[1:]) else cell


def encode_csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel takes a code page
