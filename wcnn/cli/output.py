"""Printing messages and tables on a terminal."""

import codecs
import io
import re
import sys

import click
from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

_WIDTH = 100
_WIDEST_CELL = 28
_GAP = 2
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_PLAIN_SIGNS = str.maketrans({"×": "x", "±": "+/-", "−": "-", "–": "-", "·": "-", "…": "..."})


def suit_the_console() -> None:
    """Where a console's code page lacks a sign, print a plainer one. Escape a missing letter."""
    codecs.register_error(__name__, _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(_PLAIN_SIGNS)
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


def printable(text: str) -> str:
    """Escape the control characters and undecodable bytes in users' text, for a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def say(message: str) -> None:
    """Print a message on standard error, which keeps it out of the results."""
    Console(stderr=True).print(Text(printable(message)), soft_wrap=True)


def print_table(headings: list[str], rows: list[list[str]], keys: int = 1) -> None:
    """Print a table in 100 columns. A wider one goes in parts that repeat its ``keys`` columns."""
    lines = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [min(_WIDEST_CELL, max(map(_width, column))) for column in zip(*lines, strict=True)]
    parts = [list(range(keys))]
    for column in range(keys, len(headings)):
        if sum(widths[each] + _GAP for each in parts[-1]) + widths[column] > _WIDTH:
            parts.append(list(range(keys)))
        parts[-1].append(column)
    console = Console(width=_WIDTH)
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for column in part:
            heading = Text(lines[0][column])
            side: JustifyMethod = "right" if column else "left"
            table.add_column(heading, justify=side, max_width=_WIDEST_CELL, overflow="fold")
        for line in lines[1:]:
            table.add_row(*(Text(line[column]) for column in part))
        with console.capture() as captured:  # on a closed pipe, rich would exit by itself
            console.print(table, "")
        click.echo(captured.get(), nl=False)


def _width(cell: str) -> int:
    return max(map(cell_len, cell.split("\n")))
