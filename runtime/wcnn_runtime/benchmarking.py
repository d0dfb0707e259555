"""Everything that ``wcnn-bench`` measures, from the exported files alone."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import onnx

from wcnn.console import say
from wcnn.data.datasets import LabelledImages, find_splits, read_labelled_images, split_name
from wcnn.data.folders import canonical
from wcnn.errors import WcnnError
from wcnn.io.file_kinds import file_kind
from wcnn.io.files import StrPath, sha256_of
from wcnn.limits import check_batch
from wcnn_runtime.classifier import CardSubstitute, as_classifier
from wcnn_runtime.cost.graph_counts import GraphCounts, count_graph
from wcnn_runtime.cost.machine import describe_machine
from wcnn_runtime.cost.memory import Request, measure_peaks
from wcnn_runtime.cost.paper_cost import paper_cost
from wcnn_runtime.cost.timing import median_ms, noise_images, time_interleaved
from wcnn_runtime.engines.cuda import find_gpu
from wcnn_runtime.engines.opening import check_input_size_flag, open_engine
from wcnn_runtime.engines.protocol import Device, Engine, EngineInfo, GpuProvider
from wcnn_runtime.engines.sidecar import read_sidecar
from wcnn_runtime.engines.tensorrt_engine import TensorRtEngine
from wcnn_runtime.quality.evaluation import evaluate
from wcnn_runtime.quality.scorecard import Scorecard
from wcnn_runtime.quality.views import ViewPlan, usual_max_shift
from wcnn_runtime.results import DataSummary, ModelResult, Results, Speed


@dataclass(frozen=True, kw_only=True)
class BenchOptions(CardSubstitute):
    """The measuring flags of ``wcnn-bench``."""

    device: Device = "auto"
    provider: GpuProvider | None = None
    threads: int | None = None
    cuda_graphs: bool = False
    input_size: tuple[int, int] | None = None
    batches: tuple[int, ...] = (1, 32)
    runs: int | None = None
    data: StrPath | None = None
    label_file: StrPath | None = None
    limit: int | None = None
    seed: int = 0
    skip_bad: bool = False
    ten_crop: bool = False
    max_shift: int | None = None
    quick: bool = False
    examples: int = 6


def benchmark(models: Sequence[StrPath], options: BenchOptions | None = None) -> Results:
    """Measure exported models side by side. The first is the baseline of every comparison."""
    options = options or BenchOptions()
    paths = [Path(model) for model in models]
    if not paths or not options.batches:
        raise WcnnError("give at least one model and one batch size")
    names = display_names(paths)
    with ExitStack() as stack:
        engines = [stack.enter_context(_open(path, options)) for path in paths]
        infos = [engine.info for engine in engines]
        _check_options(options, engines)
        # Mistakes in the data should show before the timing, and failures in the timing
        # before a long evaluation.
        test = _Test(engines, options) if options.data is not None else None
        speeds = _measure_speeds(engines, options)
        summary = test.run() if test else None

    cards = test.scorecards if test else []
    results = []
    for index, (name, info) in enumerate(zip(names, infos, strict=True)):
        card = info.card
        preprocessing = card.preprocessing if card else None
        results.append(
            ModelResult(
                name=name,
                sha256=sha256_of(info.path),
                provider=info.provider,
                input_size=info.input_size,
                batch_range=info.batch_range,
                spec=card.spec if card else None,
                untrained=bool(card and card.untrained),
                preprocessing=cards[index].classifier.preprocessing if cards else preprocessing,
                source=card.source if card else None,
                conversion=card.conversion if card else None,
                training=card.training if card else None,
                export=card.export if card else None,
                counts=_counts(info),
                paper_cost=paper_cost(card.spec) if card else None,
                speeds=speeds[index],
                quality=cards[index].quality() if cards else None,
                comparison=cards[index].compared_with(cards[0], names[0])
                if cards and index
                else None,
            )
        )
    return Results(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        machine=describe_machine(),
        threads=options.threads,
        cuda_graphs=options.cuda_graphs,
        data=summary,
        models=results,
    )


def display_names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    choices = [[path.stem for path in paths]]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        choices.append([Path(*path.parts[-depth:]).as_posix() for path in paths])
    choices.append([f"{path.stem} ({number})" for number, path in enumerate(paths, 1)])
    return [canonical(n) for n in next(c for c in choices if len(set(c)) == len(paths))]


def _check_options(options: BenchOptions, engines: Sequence[Engine]) -> None:
    """Refuse what is out of range, and any flag that would do nothing."""
    for engine in engines:
        for batch in options.batches:
            check_batch(batch, engine.info.input_size)
    options.check_is_needed(engines)
    check_input_size_flag(engines, options.input_size)
    if options.cuda_graphs and not any(isinstance(engine, TensorRtEngine) for engine in engines):
        raise WcnnError("--cuda-graphs is for TensorRT engines, and none was given")
    for field in ("label_file", "limit", "ten_crop", "max_shift", "quick", "skip_bad"):
        if getattr(options, field) and options.data is None:
            raise WcnnError(f"--{field.replace('_', '-')} needs --data")


def _open(path: Path, options: BenchOptions) -> Engine:
    return open_engine(
        path,
        device=options.device,
        provider=options.provider,
        threads=options.threads,
        cuda_graphs=options.cuda_graphs,
        input_size=options.input_size,
        max_batch=max(options.batches),
    )


def _counts(info: EngineInfo) -> GraphCounts | None:
    if file_kind(info.path) != "onnx":
        return read_sidecar(info.path).counts
    model = onnx.load(info.path, format="protobuf", load_external_data=False)
    return count_graph(model, info.input_size)


def _measure_speeds(engines: Sequence[Engine], options: BenchOptions) -> list[list[Speed]]:
    peaks = []
    for engine in engines:
        gpu = find_gpu() if engine.info.device == "cuda" else None
        request = Request(
            device=engine.info.device,
            provider=options.provider,
            threads=options.threads,
            cuda_graphs=options.cuda_graphs,
            input_size=options.input_size,
            max_batch=max(options.batches),
            gpu_bus_id=gpu.pci_bus_id if gpu else None,
        )
        peaks.append(measure_peaks(engine.info.path, options.batches, request))

    speeds: list[list[Speed]] = [[] for _ in engines]
    for batch in dict.fromkeys(options.batches):
        timers = [engine.timer(noise_images(batch, engine.info.input_size)) for engine in engines]
        measured = time_interleaved(timers, options.runs, f"Timing batch {batch}")
        for index, samples in enumerate(measured):
            median, transfers = samples.median(), samples.with_transfers
            speeds[index].append(
                Speed(
                    batch=batch,
                    runs=samples.compute.size,
                    median_ms=median,
                    p99_ms=float(np.quantile(samples.compute, 0.99)),
                    images_per_second=1000 * batch / median.value,
                    with_transfers_ms=None if transfers is None else median_ms(transfers),
                    ratio=samples.ratio_to(measured[0]) if index else None,
                    peak_host_mib=peaks[index][batch].host_mib,
                    peak_gpu_mib=peaks[index][batch].gpu_mib,
                )
            )
    return speeds


class _Test:
    """The labelled images, checked against every model and ready to be shown to them."""

    def __init__(self, engines: Sequence[Engine], options: BenchOptions) -> None:
        self._options = options
        everything = _read_test_images(options)
        self._available = len(everything)
        classifiers = [as_classifier(engine, options) for engine in engines]
        for classifier in classifiers:  # on all images, so --limit hides no unknown class
            everything.targets(classifier.classes, str(classifier.engine.info.path))
        if any(everything.labels_are_positions(c.classes) for c in classifiers):
            if len({c.classes for c in classifiers}) > 1:
                raise WcnnError(
                    f"{everything.label_file}: gives classes by position, but the models' "
                    "class lists differ; write class names instead"
                )
            say(f"{everything.label_file} gives classes as numbers: read as positions from 0.")
        self._images = everything
        if options.limit is not None:
            self._images = everything.balanced_sample(options.limit, options.seed)
        smallest = min(min(engine.info.input_size) for engine in engines)
        max_shift = options.max_shift or usual_max_shift(smallest)
        self._plan = ViewPlan(max_shift, options.ten_crop, options.quick)
        self.scorecards = [
            Scorecard(c, self._images, self._plan, seed=options.seed, examples=options.examples)
            for c in classifiers
        ]

    def run(self) -> DataSummary:
        options, images = self._options, self._images
        say(f"Evaluating on {len(images)} images from {images.folder}.")
        effort = evaluate(
            self.scorecards, images, self._plan, seed=options.seed, skip_bad=options.skip_bad
        )
        return DataSummary(
            # Only the path's end, since result files get shared.
            folder=canonical("/".join(images.folder.resolve().parts[1:][-2:])),
            split=split_name(images.folder),
            images=len(images) - effort.skipped,
            available=self._available,
            skipped=effort.skipped,
            seed=options.seed,
            max_shift_px=self._plan.max_shift,
            quick=options.quick,
            seconds=effort.seconds,
            engine_share=effort.engine_seconds / effort.seconds,
        )


def _read_test_images(options: BenchOptions) -> LabelledImages:
    """``data`` is one split, or a root, of which ``test/`` is taken, or else ``val/``."""
    data = Path(options.data or "")
    splits = find_splits(data)
    if list(splits) == ["train"]:
        raise WcnnError(f"{data}: has no test/ or val/; name {splits['train']} to evaluate on that")
    if options.label_file is None:
        return read_labelled_images(splits.get("test") or splits.get("val") or data)
    # ImageNet's test/ has no public labels, so a label file most likely describes val/.
    folder = splits.get("val") or splits.get("test") or data
    return read_labelled_images(folder, Path(options.label_file))
