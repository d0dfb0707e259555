"""One self-contained HTML page from one or more sets of results."""

from collections.abc import Sequence

from wcnn.io.pages import write_page
from wcnn.io.writing import check_output
from wcnn.options import as_list
from wcnn.types import StrPath
from wcnn_runtime.report import charts
from wcnn_runtime.report.sentences import conditions, findings
from wcnn_runtime.report.tables import detail_tables, for_display, main_tables, steadiness_tables
from wcnn_runtime.results import Results


def write_report(runs: Results | Sequence[Results], path: StrPath) -> None:
    """Write one run or several as an HTML page that needs no other file.

    Models are compared only within a run, where they shared a machine.

    Raises:
        WcnnError: If there is no run, or the file cannot be written.

    Example:
        >>> write_report(load_results("results.json"), "report.html")
    """
    check_output(path, replaces=("report",))
    sections = [_section(for_display(each)) for each in as_list("runs", runs, Results)]
    write_page(__package__, path, runs=sections)


def _section(results: Results) -> dict[str, object]:
    return {
        "results": results,
        "machine": results.machine.gpu or results.machine.cpu,
        "findings": findings(results),
        "tables": main_tables(results),
        "steadiness": steadiness_tables(results),
        "details": detail_tables(results),
        "conditions": conditions(results),
        "key": [(model.name, *charts.key_of(index)) for index, model in enumerate(results.models)],
        "charts": list(charts.captioned_charts(results)),
    }
