"""Results printed for a terminal or a log."""

import click

from wcnn.cli.command import printable
from wcnn.cli.tables import print_table
from wcnn_runtime.report.sentences import conditions, findings
from wcnn_runtime.report.steadiness_tables import steadiness_tables
from wcnn_runtime.report.tables import detail_tables, main_table
from wcnn_runtime.results import Results


def print_results(results: Results, *, details: bool = False) -> None:
    tables = [main_table(results), *steadiness_tables(results), *detail_tables(results) * details]
    for position, table in enumerate(tables):
        if position:
            click.secho(printable(table.title), bold=True)
        print_table(table.headings, table.rows)
    for finding in findings(results) if len(results.models) > 1 else ():
        click.secho(printable(finding.headline), bold=True)
        click.echo(printable(f"  {finding.evidence}"))
    click.secho(printable("\n".join(conditions(results))), dim=True)
