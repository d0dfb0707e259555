"""Labels in JSON or JSON Lines, laid out as the rows of a table."""

import json
import re
from pathlib import Path
from typing import Any

from wcnn.data.folders import canonical
from wcnn.errors import WcnnError
from wcnn.io.reading import Rows, is_image_name, parse_json


def read_json_rows(text: str, path: Path) -> tuple[list[str], Rows]:
    """Return the records' keys as a heading, and a row for each record."""
    if re.search(r"[}\]][ \t]*[\r\n]\s*[{\[]", text):  # only JSON Lines has no comma there
        lines = {f"{path}, line {n}": x for n, x in enumerate(re.split("\r\n?|\n", text), 1)}
        records = {where: parse_json(line, where) for where, line in lines.items() if line.strip()}
    else:
        entries = _entries(parse_json(text, path), path)
        records = {f"{path}, entry {n}": entry for n, entry in enumerate(entries, 1)}
    keys = (key for record in records.values() if isinstance(record, dict) for key in record)
    heading = list(dict.fromkeys(keys))
    rows = {}
    for where, record in records.items():
        values = list(map(record.get, heading)) if isinstance(record, dict) else record
        rows[where] = list(map(_cell, values if isinstance(values, list) else [values]))
    return list(map(canonical, heading)), rows


def _entries(stored: Any, path: Path) -> list[Any]:
    """List the records of a list, a map from paths, a map from classes, or a map's one list."""
    if isinstance(stored, list):
        return stored
    if any(isinstance(value, str) and is_image_name(value) for value in stored.values()):
        return [stored]  # JSON Lines of one line
    lists = [value for value in stored.values() if isinstance(value, list)]
    if any(map(is_image_name, stored)) or not lists:
        return [{"": k} | (v if isinstance(v, dict) else {"label": v}) for k, v in stored.items()]
    if len(lists) == len(stored) and all(isinstance(v, str) for each in lists for v in each):
        return [{"": name, "label": label} for label, names in stored.items() for name in names]
    if len(lists) > 1:
        raise WcnnError(
            f"{path}: holds several lists, under {list(stored)[:8]}; give one record an image, "
            'such as {"file_name": "a.png", "label": "cat"}'
        )
    return lists[0]


def _cell(value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    if value in (None, [], {}):
        return ""
    # A list or a map takes several lines, and so is no class.
    return canonical(value).strip() if isinstance(value, str) else json.dumps(value, indent=0)
