"""Everything that ``wcnn-bench`` measures, from the exported files alone."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec import structs

from wcnn.data.folders import canonical
from wcnn.errors import BadImageError, UnfinishedError, WcnnError
from wcnn.io.reading import file_kind, require_file
from wcnn.options import as_list, checked
from wcnn.types import StrPath
from wcnn_runtime.bench.evaluation import Evaluation
from wcnn_runtime.bench.image_rows import ImageRows
from wcnn_runtime.bench.options import BenchOptions
from wcnn_runtime.bench.paper_cost import paper_cost
from wcnn_runtime.bench.provenance import Snapshot, describe_machine, file_version, take_snapshot
from wcnn_runtime.bench.speed import measure_speeds
from wcnn_runtime.bench.test_set import read_test_images, read_unknown_images
from wcnn_runtime.bench.video import VideoEvaluation
from wcnn_runtime.engines.opening import open_with
from wcnn_runtime.engines.protocol import EngineInfo
from wcnn_runtime.inference.classifier import make_classifier
from wcnn_runtime.results import ModelResult, Results, Speed

_MOST_PARTS = 3  # of a path, since results get shared
_FROM_CARD = (
    "spec",
    "preprocessing",
    "source",
    "source_licence",
    "conversion",
    "training",
    "export",
    "phase_lock",
)


def benchmark(models: StrPath | Sequence[StrPath], options: BenchOptions | None = None) -> Results:
    """Measure one exported model, or several side by side with the first as the baseline.

    Raises:
        WcnnError: If a model or an image cannot be read, the data has a class that a model does
            not know, or an option would do nothing.

    Example:
        >>> results = benchmark("twin.onnx", BenchOptions(data="data", batches=1, runs=10))
        >>> results.data.images, results.models[0].speeds[0].batch
        (12, 1)
    """
    options = checked("options", options or BenchOptions(), BenchOptions)
    paths = [Path(model) for model in as_list("models", models, StrPath)]
    return run_benchmark(paths, options)


def run_benchmark(
    paths: Sequence[Path],
    options: BenchOptions,
    needs_labels: str = "",
    rows: dict[str, ImageRows] | None = None,
) -> Results:
    """Measure the models. ``needs_labels`` names the flags for which the images must have labels.

    ``rows`` is filled with each model's answers for each image, which results do not hold.
    A failure after the timing raises an ``UnfinishedError`` with the results so far.
    """
    with ExitStack() as stack:
        engines = []
        snapshots = []
        for path in paths:
            opened = file_version(require_file(path))
            engine = open_with(path, _as_deployed(path, options), max(options.batches))
            engines.append(stack.enter_context(engine))
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="wcnn-bench-")))
            snapshots.append(take_snapshot(engine.info, opened, folder))
        infos = [engine.info for engine in engines]
        options.check_models(infos)
        # Mistakes in the data should show before the timing, and failures in the timing
        # before a long evaluation.
        images = None if options.data is None else read_test_images(options, infos)
        has_labels = images is not None and images.images.is_labelled
        if needs_labels and not has_labels:
            raise WcnnError(f"{needs_labels} need labels, and these images have none")
        scored = engines if images is not None or options.video else []
        classifiers = [make_classifier(each, options, needs_names=has_labels) for each in scored]
        evaluation = None if images is None else Evaluation(classifiers, images, options)
        unknowns = None
        if options.unknown_data:
            as_data = replace(options, data=options.unknown_data, examples=0, ten_crop=False)
            unknowns = Evaluation(classifiers, read_unknown_images(options), as_data)
        video = VideoEvaluation(classifiers, options) if options.video else None
        speeds = measure_speeds(engines, [each.path for each in snapshots], options)
        failure = None
        try:
            for each in filter(None, (evaluation, unknowns)):
                each.run()
            if video:
                video.run(display_names(list(map(Path, options.video))))
        except WcnnError as error:
            failure = error

    names = display_names(paths)
    models = [
        _timed_model(name, engine.info, info.cuda_graphs, snapshot, own)
        for name, engine, info, snapshot, own in zip(
            names, engines, infos, snapshots, speeds, strict=True
        )
    ]
    summary = evaluation.summary() if evaluation else None
    if evaluation and summary:
        models = [_scored_model(model, evaluation, k, names[0]) for k, model in enumerate(models)]
        if rows is not None:
            rows.update(zip(names, (each.rows for each in evaluation.scorecards), strict=True))
    if unknowns and unknowns.summary():
        refusals = (each.refusals() for each in unknowns.scorecards)
        models = [structs.replace(m, unknown_data=r) for m, r in zip(models, refusals, strict=True)]
    results = Results(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        machine=describe_machine(),
        threads=max(options.threads or 0, 0) or None,
        cuda_graphs=any(model.cuda_graphs for model in models),
        tf32=options.tf32,
        data=summary,
        models=models,
        clips=video.clips if video else [],
        skipped_clips=video.skipped if video else [],
        unfinished=_cause(failure, options) if failure else None,
    )
    if failure:
        raise UnfinishedError(failure, results) from failure
    return results


def _cause(failure: WcnnError, options: BenchOptions) -> str:
    """Describe a failure for the results. Its message names files, as only --examples may."""
    if options.examples:
        return canonical(str(failure))
    is_damage = isinstance(failure, BadImageError)
    return "an image or a clip could not be read" if is_damage else "a model failed"


def _timed_model(
    name: str, info: EngineInfo, wanted_graphs: bool, snapshot: Snapshot, speeds: list[Speed]
) -> ModelResult:
    card = info.card
    return ModelResult(
        name=name,
        sha256=snapshot.sha256,
        provider=info.provider,
        input_size=info.input_size,
        batch_range=info.batch_range,
        untrained=bool(card and card.untrained),
        counts=snapshot.counts,
        paper_cost=paper_cost(card.spec) if card else None,
        speeds=speeds,
        quality=None,
        comparison=None,
        cuda_graphs=info.cuda_graphs if wanted_graphs else None,  # a capture may have failed
        **{field: getattr(card, field, None) for field in _FROM_CARD},
    )


def _scored_model(
    model: ModelResult, evaluation: Evaluation, index: int, baseline: str
) -> ModelResult:
    scores = evaluation.scorecards[index]
    return structs.replace(
        model,
        preprocessing=scores.classifier.preprocessing,
        quality=scores.quality(),
        comparison=scores.compared_with(evaluation.scorecards[0], baseline) if index else None,
        seen_images=evaluation.seen[index],
    )


def _as_deployed(path: Path, options: BenchOptions) -> BenchOptions:
    """Turn on CUDA graphs for a TensorRT engine, as trtexec does and a service should."""
    if file_kind(path) == "tensorrt" and not options.no_cuda_graphs:
        return replace(options, cuda_graphs=True)
    return options


def display_names(paths: Sequence[Path]) -> list[str]:
    """Return the shortest ends of the paths that tell them apart."""
    choices = [[path.stem for path in paths]]
    for depth in range(1, _MOST_PARTS + 1):
        ends = (path.relative_to(path.anchor).parts[-depth:] for path in paths)
        choices.append(["/".join(parts) or "." for parts in ends])
    choices.append([f"{path.stem} ({number})" for number, path in enumerate(paths, 1)])
    return [canonical(n) for n in next(c for c in choices if len(set(c)) == len(paths))]
