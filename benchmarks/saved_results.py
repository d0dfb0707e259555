"""Lets a long experiment resume without measuring the same files twice."""

from pathlib import Path

from wcnn.io.reading import sha256_of
from wcnn_runtime import BenchOptions, Results, benchmark, load_results, save_results


def measured_once(paths: list[Path], options: BenchOptions, saved: Path) -> Results:
    """The results in ``saved`` if they are of these very files and images; else new ones."""
    if saved.exists():
        results = load_results(saved)
        digests = [sha256_of(path) for path in paths]
        data = results.data
        if (
            data is not None
            and Path(options.data or "").resolve().name in data.folder.split("/")
            and data.images == min(options.limit or data.available, data.available)
            and data.test_share == options.test_share
            and tuple(data.perturbations) == options.perturb
            and data.quick == options.quick
            and digests == [model.sha256 for model in results.models]
        ):
            return results
    results = benchmark(paths, options)
    save_results(results, saved)
    return results
