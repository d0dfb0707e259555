"""Lists of class names, in the order of a model's outputs."""

import re
from collections.abc import Iterable, Sequence
from itertools import dropwhile
from typing import Any

from wcnn.data.folders import canonical
from wcnn.errors import BadValueError, error_context, some
from wcnn.io.reading import is_plain_text, parse_csv, parse_json, read_text
from wcnn.limits import MAX_CARD_BYTES
from wcnn.types import StrPath

_WITH_ID = re.compile(r"(n[0-9]{8}|[0-9]{1,9}(?![,:][0-9]))[\s:,;]+(.+)")
_POSITION = r"\d{1,9}(?:\.0+|(?:\.\d+)?[eE]\+0\d)?"  # a spreadsheet may write 3.0 or 3E+00
# The start of 0,tench or "0";"tench", but not of 0,5 l or 0:30.
_ROW = re.compile(rf'"?({_POSITION})(?![,:]\d)"? *([,;:\t])')
_NUMBER_FIRST = re.compile(r"(?P<number>\d{1,9})[\s,:]+(?P<name>.+)")
_NUMBER_LAST = re.compile(r'(?P<name>.*[^\s,;:=])[\s,;:=]+("?)(?P<number>\d{1,9})\2,?')
_REMEDY = 'list the names in output order as JSON, or number them from 0 as in 0,"cat"'


def read_class_names(path: StrPath) -> tuple[str, ...]:
    """Read one name a line, rows such as ``0,tench``, or Keras or Hugging Face JSON."""
    text = read_text(path, max_bytes=MAX_CARD_BYTES)
    is_json = re.match(r"""\s*[{\[]\s*["'{\[0-9]""", text)
    with error_context(path):
        names = _from_json(parse_json(text, path)) if is_json else _from_lines(text, path)
        for position, name in enumerate(names):
            if not (isinstance(name, str) and is_plain_text(name)):
                raise BadValueError(f"class {position}, {name!r:.40}, is no name in plain text")
    return tuple(map(canonical, names))


def other_spellings(name: str) -> tuple[str, ...]:
    """Split a name such as ``n01440764 tench`` into id and words: a folder may have either."""
    match = _WITH_ID.fullmatch(name)
    return match.groups() if match else ()


def _from_lines(text: str, path: StrPath) -> list[str]:
    lines = list(filter(None, map(str.strip, text.splitlines())))
    starts = [match for match in map(_ROW.match, lines) if match]
    if len(starts) >= min(3, len(lines) / 2) and any(float(start[1]) < 2 for start in starts):
        return _from_table(list(parse_csv(text, starts[0][2], path).values()), lines)
    for pattern in _NUMBER_FIRST, _NUMBER_LAST:
        numbered = {int(m["number"]): m["name"] for m in map(pattern.fullmatch, lines) if m}
        if sorted(numbered) not in ([*range(len(lines))], [*range(1, len(lines) + 1)]):
            continue
        if [*numbered] == sorted(numbered) and all(re.match(r"\d+ ", line) for line in lines):
            break  # "0 cat" and "1 dog" have one order either way, and match either spelling
        if len(set(numbered.values())) > max(1, 0.9 * len(lines)):  # unlike "grade 0", "grade 1"
            raise _two_readings(lines, numbered.items())
    # A spreadsheet puts quotes around a name that holds its separator.
    return [x[1:-1].replace('""', '"') if re.fullmatch('"([^"]|"")+"', x) else x for x in lines]


def _from_table(rows: list[list[str]], lines: list[str]) -> list[str]:
    """Read rows of a position and a name, below any heading."""
    rows = list(dropwhile(lambda cells: not re.fullmatch(_POSITION, cells[0]), rows))
    for cells in rows:
        if len(cells) < 2 or any(cells[2:]) or not re.fullmatch(_POSITION, cells[0]):
            raise BadValueError(f"its row {cells!r:.80} is not a position and one name; {_REMEDY}")
    names = {float(cells[0]): cells[1] for cells in rows}
    if not rows or sorted(names) != list(range(len(rows))):
        raise _two_readings(lines, rows)
    return [name for _, name in sorted(names.items())]


def _two_readings(lines: list[str], numbered: Iterable[Sequence[object]]) -> BadValueError:
    other = ", ".join(f"{name!r} as output {number}" for number, name, *_ in [*numbered][:3])
    return BadValueError(f"may list {some(lines, 3)}, or else {other}; {_REMEDY}")


def _from_json(stored: Any) -> list[Any]:
    if isinstance(stored, dict):
        stored = stored.get("id2label") or stored.get("label_names") or stored
    if isinstance(stored, dict):
        is_inverse = all(type(value) is int for value in stored.values())  # as class_to_idx is
        names = {str(value): name for name, value in stored.items()} if is_inverse else stored
        if names.keys() == set(map(str, range(len(stored)))):
            stored = [names[str(position)] for position in range(len(names))]
    if not isinstance(stored, list):
        raise BadValueError(f"its classes are not numbered 0, 1, 2 and so on; {_REMEDY}")
    return list(map(_name, stored))


def _name(entry: Any) -> Any:
    if isinstance(entry, list) and list(map(type, entry)) == [str, str]:
        return " ".join(entry)  # Keras pairs an id with a name
    return str(entry) if type(entry) is int else entry
