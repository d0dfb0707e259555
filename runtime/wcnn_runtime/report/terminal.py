"""Results printed for a terminal or a log."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from wcnn.console import printable
from wcnn_runtime.report.tables import Table, conditions, detail_tables, findings, main_table
from wcnn_runtime.results import Results

_NEVER_SQUEEZED = 10_000


def print_table(table: Table) -> None:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, heading in enumerate(table.headings):
        drawn.add_column(Text(heading), justify="right" if position else "left")
    for row in table.rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=_NEVER_SQUEEZED)
    console.print(drawn)
    console.print()


def print_results(results: Results, *, details: bool = False) -> None:
    for table in [main_table(results), *(detail_tables(results) if details else [])]:
        print_table(table)
    console = Console(width=_NEVER_SQUEEZED)
    for finding in findings(results) if len(results.models) > 1 else ():
        console.print(Text(printable(finding.headline), style="bold"))
        console.print(Text(printable(f"  {finding.evidence}")))
    for line in conditions(results):
        console.print(Text(printable(line), style="dim"))
