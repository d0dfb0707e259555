"""Tables on standard output."""

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from wcnn.cli.command import printable

_NEVER_SQUEEZED = 10_000


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, heading in enumerate(headings):
        drawn.add_column(Text(printable(heading)), justify="right" if position else "left")
    for row in rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=_NEVER_SQUEEZED)
    with console.capture() as captured:  # on a closed pipe, rich would exit by itself
        console.print(drawn, "")
    click.echo(captured.get(), nl=False)
