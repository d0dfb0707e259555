"""The ``wcnn-bench`` command."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from msgspec.structs import replace

from wcnn.cli.command import GATE_FAILED, Command, FlagGroup
from wcnn.cli.flags import PATH, add_flags
from wcnn.cli.output import print_table, printable, say
from wcnn.errors import UnfinishedError, WcnnError
from wcnn.io.reading import file_kind, require_file
from wcnn.io.writing import check_output, path_for_unfinished, write_atomic
from wcnn.types import StrPath
from wcnn_runtime.bench.benchmark import run_benchmark
from wcnn_runtime.bench.gates import Gates
from wcnn_runtime.bench.image_rows import ImageRows, as_csv
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.cli import NO_CARD
from wcnn_runtime.engines.tensorrt.sidecar import sidecar_path
from wcnn_runtime.report.page import write_report
from wcnn_runtime.report.sentences import conditions, findings
from wcnn_runtime.report.tables import detail_tables, for_display, main_tables, steadiness_tables
from wcnn_runtime.results import Results, load_results, save_results

_GROUPS = [
    FlagGroup(
        "Data",
        "--data --video --limit",
        "--unknown-data --label-file --label-column --test-share --skip-bad --depth --seed",
    ),
    FlagGroup("Steadiness", "--perturb --quick", "--max-shift --ten-crop"),
    FlagGroup(
        "Timing",
        "--batch --device --threads",
        "--runs --provider --cuda-graphs --no-cuda-graphs --tf32 --cache --any-gpu",
    ),
    FlagGroup("Output", "--html --json --csv", "--details --examples"),
    FlagGroup(
        "Gates",
        "--no-worse",
        "--max-regressions --top1-margin --flip-margin --time-margin "
        "--min-top1 --min-recall --max-flip-rate --max-latency-ms --skip-baseline",
    ),
    NO_CARD,
]


def _limit(text: str) -> float:
    value = float(text)
    if not 0 <= value < math.inf:
        raise ValueError(f"{text!r} is not a finite number of at least 0")
    return value


def _percent(text: str) -> float:
    value = _limit(text.removesuffix("%"))
    if value > 100:
        raise ValueError(f"{text!r} is above 100 percent")
    return value


def _least_percent(text: str) -> float:
    # Read as percent, a fraction would make a gate that always passes.
    if 0 < _percent(text) <= 1 and not text.endswith("%"):
        raise ValueError(f"is in percent: write {100 * float(text):g}, or {text}% if you mean that")
    return _percent(text)


def _gate(
    flag: str, parser: Any, metavar: str, help: str, default: str | None = None
) -> Callable[[Any], Any]:
    return click.option(
        flag, type=parser, metavar=metavar, help=help, default=default, show_default=True
    )


@click.command(
    cls=Command,
    groups=_GROUPS,
    example="wcnn-bench stock.onnx twin.onnx --data photos --html report.html",
)
@click.argument("models", metavar="MODEL...", nargs=-1, required=True, type=PATH)
@add_flags(BenchOptions)
@click.option("--json", "json_file", type=PATH, metavar="FILE", help="Save the results as JSON.")
@click.option("--html", type=PATH, metavar="FILE", help="Write a self-contained HTML report.")
@click.option("--csv", type=PATH, metavar="FILE", help="Save a row for each image and model.")
@click.option("--details", is_flag=True, help="Print the paper's measures, costs and classes too.")
@click.option("--no-worse", is_flag=True, help="Fail on a clear loss against the first model.")
@_gate(
    "--top1-margin", _percent, "POINTS", "The accuracy or recall that --no-worse forgives.", "0.5"
)
@_gate("--flip-margin", _percent, "POINTS", "The flips that --no-worse forgives.", "0.5")
@_gate("--time-margin", _limit, "PERCENT", "The time that --no-worse forgives.", "5")
@_gate("--min-top1", _least_percent, "PERCENT", "Fail below this top-1 accuracy.")
@_gate("--min-recall", _least_percent, "PERCENT", "Fail if any class's recall is below this.")
@_gate("--max-flip-rate", _percent, "PERCENT", "Fail above this flip rate.")
@_gate(
    "--max-regressions",
    _percent,
    "PERCENT",
    "Fail if a model errs on more of the images, where the first one is right.",
)
@_gate("--max-latency-ms", _limit, "MS", "Fail above this median time, at the first batch size.")
@click.option("--skip-baseline", is_flag=True, help="Exempt the first model from --min and --max.")
def bench(
    models: tuple[Path, ...],
    json_file: Path | None,
    html: Path | None,
    csv: Path | None,
    details: bool,
    **flags: Any,
) -> None:
    """Compare exported models with the first one: latency, memory, accuracy and steadiness.

    Give saved JSON results instead of models to print them again, or to build a page from them.
    A failed gate exits with status 3.
    """
    gates = Gates(**{field.name: flags.pop(field.name) for field in fields(Gates)})
    options = BenchOptions(**flags)
    inputs: list[StrPath] = [*models, *(sidecar_path(require_file(model)) for model in models)]
    inputs += filter(None, (options.labels, options.label_file))
    inputs += options.video
    if json_file:
        check_output(json_file, *inputs, replaces=("results",))
    if html:
        check_output(html, *inputs, *([json_file] if json_file else []), replaces=("report",))
    if csv:
        if options.data is None:
            raise WcnnError("--csv needs models and --data; saved results hold no single images")
        check_output(csv, *inputs, *filter(None, (json_file, html)), replaces=("table of images",))
    rows: dict[str, ImageRows] = {}
    runs = _saved_results(models, measuring=bool(json_file or options.data or options.video))
    batch_source = click.get_current_context().get_parameter_source("batches")
    if runs and batch_source != ParameterSource.DEFAULT:
        runs = [_at_batches(r, options.batches, file) for r, file in zip(runs, models, strict=True)]
    for saved in runs:
        gates.check_saved(saved)
    if not runs:
        gates.check(len(models), bool(options.data), options.runs)
        try:
            runs = [run_benchmark(models, options, gates.needs_labels, rows)]
        except UnfinishedError as error:
            files = (path_for_unfinished(path) if path else None for path in (json_file, html, csv))
            _save_and_print([error.partial], rows, *files, details=details)
            raise
    _save_and_print(runs, rows, json_file, html, csv, details=details)
    for caveat in dict.fromkeys(line for results in runs for line in gates.caveats(results)):
        say(caveat)
    failures = [failure for results in runs for failure in gates.failures(results)]
    for failure in failures:
        say(f"Gate failed: {failure}")
    if failures:
        raise click.exceptions.Exit(GATE_FAILED)


def _save_and_print(
    runs: list[Results], rows: dict[str, ImageRows], *files: Path | None, details: bool
) -> None:
    json_file, html, csv = files
    try:  # files first, since a reader of the output may close it early
        if json_file:
            save_results(runs[0], json_file)
            say(f"Wrote {json_file}")
        if csv and rows:
            write_atomic(csv, as_csv(rows))
            say(f"Wrote {csv}")
        if html:
            write_report(runs, html)
            say(f"Wrote {html}")
    finally:  # a full disk should not cost the measurement
        with suppress(BrokenPipeError):  # nor a closed pipe the exit status
            for results in runs:
                print_results(results, details=details)


def _at_batches(results: Results, batches: tuple[int, ...], file: Path) -> Results:
    models = []
    for model in results.models:
        speeds = {speed.batch: speed for speed in model.speeds}
        if not set(batches) <= set(speeds):
            raise WcnnError(f"{file}: has times at --batch {','.join(map(str, speeds))} alone")
        models.append(replace(model, speeds=[speeds[batch] for batch in dict.fromkeys(batches)]))
    return replace(results, models=models)


def _saved_results(files: tuple[Path, ...], *, measuring: bool) -> list[Results]:
    saved = [f for f in files if file_kind(require_file(f)) == "json" or f.suffix == ".json"]
    if saved and (measuring or len(saved) < len(files)):
        raise WcnnError(
            f"{saved[0]}: saved results cannot be measured again; "
            "give them without models, --data, --video and --json"
        )
    return [load_results(file) for file in saved]


def print_results(results: Results, *, details: bool = False) -> None:
    results = for_display(results)
    tables = [*main_tables(results), *steadiness_tables(results)]
    if details:
        tables += detail_tables(results)
    for table in tables:
        click.secho(printable(table.title), bold=True)
        print_table(table.headings, table.rows, table.keys)
    for finding in findings(results) if len(results.models) > 1 else ():
        click.secho(printable(finding.headline), bold=True)
        click.echo(printable(f"  {finding.evidence}"))
    click.secho(printable("\n".join(conditions(results))), dim=True)
