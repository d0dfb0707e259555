"""Results printed for a terminal or a log."""

import click

from wcnn.cli.command import printable
from wcnn.cli.tables import print_table
from wcnn_runtime.report.tables import conditions, detail_tables, findings, main_table
from wcnn_runtime.results import Results


def print_results(results: Results, *, details: bool = False) -> None:
    for table in [main_table(results), *(detail_tables(results) if details else [])]:
        print_table(table.headings, table.rows)
    for finding in findings(results) if len(results.models) > 1 else ():
        click.secho(printable(finding.headline), bold=True)
        click.echo(printable(f"  {finding.evidence}"))
    click.secho(printable("\n".join(conditions(results))), dim=True)
