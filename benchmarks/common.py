"""What the benchmarks share: exports and measurements that are kept, timers and tables."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import mean, stdev

import wcnn
from wcnn.io.reading import sha256_of
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import BenchOptions, Results, benchmark, load_results, save_results
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.engines.protocol import Timing
from wcnn_runtime.metrics.intervals import Estimate, format_interval

# A fixed form, since "auto" depends on the machine's timings.
FP32 = ExportOptions(form="separable")


def run_bench(*arguments: str | Path) -> None:
    """Run ``wcnn-bench`` in this process."""
    bench(list(map(str, arguments)), standalone_mode=False)


def export_cached(checkpoint: Path, path: Path, options: ExportOptions) -> Path:
    """Export ``checkpoint`` to ``path``, unless a newer file is already there."""
    if is_stale(path, checkpoint):
        export_model(wcnn.load(checkpoint), path, options)
    return path


def is_stale(path: Path, source: Path) -> bool:
    """Return whether ``path`` is missing, or older than the file that it is made from."""
    return not path.exists() or path.stat().st_mtime < source.stat().st_mtime


def benchmark_cached(paths: list[Path], options: BenchOptions, saved: Path) -> Results:
    """Return the results in ``saved`` if they are of these files and images, or measure anew."""
    if saved.exists():
        results = load_results(saved)
        data = results.data
        if (
            data is not None
            and Path(options.data or "").resolve().name in data.folder.split("/")
            and data.images == min(options.limit or data.available, data.available)
            and data.test_share == options.test_share
            and tuple(data.perturbations) == options.perturb
            and data.quick == options.quick
            and [model.sha256 for model in results.models] == list(map(sha256_of, paths))
        ):
            return results
    results = benchmark(paths, options)
    save_results(results, saved)
    return results


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def with_interval(estimate: Estimate | None, form: str = ".3f", scale: float = 1) -> str:
    """Return ``value [low, high]``, or nothing for a missing estimate."""
    return format_interval(estimate, form, scale, " ") or ""


def timer(work: Callable[[], object]) -> Callable[[], Timing]:
    """Return a function that does ``work`` once and times it, for ``time_interleaved``."""

    def timed() -> Timing:
        start = time.perf_counter()
        work()
        return Timing(1000 * (time.perf_counter() - start))

    return timed


def mean_and_deviation(values: list[float]) -> str:
    if any(map(math.isnan, values)):
        return ""
    if len(values) == 1:
        return f"{values[0]:.2f}"
    return f"{mean(values):.2f} ± {stdev(values):.2f}"
