"""The result file of ``wcnn-bench``. Accuracies and rates are shares from 0 to 1."""

from typing import Literal

import msgspec

from wcnn.card import ConversionInfo, ExportInfo, Preprocessing, TrainingInfo
from wcnn.io import versioned
from wcnn.io.files import StrPath, read_text, write_atomic
from wcnn.spec import ModelSpec
from wcnn_runtime.cost.graph_counts import GraphCounts
from wcnn_runtime.cost.paper_cost import PaperCost
from wcnn_runtime.intervals import Estimate

RESULTS_FORMAT = "wcnn-results"
RESULTS_VERSION = 1

Verdict = Literal["steadier", "less steady", "cannot tell"]
AccuracyVerdict = Literal["more accurate", "less accurate", "cannot tell"]


def steadiness_verdict(sign: int) -> Verdict:
    """From the clear sign of a flip rate less the baseline's."""
    verdicts: tuple[Verdict, ...] = ("cannot tell", "less steady", "steadier")
    return verdicts[sign]


class Machine(msgspec.Struct, frozen=True, kw_only=True):
    cpu: str
    cores: int
    memory_gib: float
    system: str
    gpu: str | None
    versions: dict[str, str]


class Speed(msgspec.Struct, frozen=True, kw_only=True):
    """Time and memory at one batch size."""

    batch: int
    runs: int
    median_ms: Estimate
    p99_ms: float
    images_per_second: float
    with_transfers_ms: Estimate | None
    ratio: Estimate | None
    """Time relative to the first model's, round by round."""
    peak_host_mib: float
    peak_gpu_mib: float | None


class UnsteadyImage(msgspec.Struct, frozen=True, kw_only=True):
    file: str
    label: str
    flip_rate: float
    direction: str
    shift_px: float
    """The smallest shift that changes the answer from ``before`` to ``after``."""
    before: str
    after: str
    thumbnail_jpeg: bytes


class Quality(msgspec.Struct, frozen=True, kw_only=True):
    top1: Estimate
    top5: Estimate
    ten_crop_top1: Estimate | None
    ten_crop_top5: Estimate | None
    flip_rate: Estimate
    flip_rates: dict[str, Estimate]
    """For each direction."""
    consistency: Estimate
    kl: Estimate
    kl_curves: dict[str, list[Estimate]]
    """For each direction, at equal steps from 0 to the largest shift."""
    least_steady: list[UnsteadyImage]


class Comparison(msgspec.Struct, frozen=True, kw_only=True):
    """A model less the baseline, paired image by image."""

    baseline: str
    flip_rate_difference: Estimate
    normalised_flip_rate: Estimate | None
    """The paper's mFR, with the baseline at 100. ``None`` when the baseline hardly ever flips."""
    top1_difference: Estimate
    kl_difference: Estimate
    verdict: Verdict
    accuracy_verdict: AccuracyVerdict


class ModelResult(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    sha256: str
    provider: str
    input_size: tuple[int, int]
    batch_range: tuple[int, int] | None
    spec: ModelSpec | None
    untrained: bool
    preprocessing: Preprocessing | None
    source: str | None = None
    conversion: ConversionInfo | None = None
    training: TrainingInfo | None
    export: ExportInfo | None
    counts: GraphCounts | None
    paper_cost: PaperCost | None
    speeds: list[Speed]
    quality: Quality | None
    comparison: Comparison | None


class DataSummary(msgspec.Struct, frozen=True, kw_only=True):
    folder: str
    split: str | None
    images: int
    available: int
    skipped: int
    seed: int
    max_shift_px: int
    quick: bool = False
    """Whole-pixel diagonal shifts only, where the paper has half pixels in three directions."""
    seconds: float
    engine_share: float
    """The share of ``seconds`` spent inside the engines."""


class Results(msgspec.Struct, frozen=True, kw_only=True):
    format: str = RESULTS_FORMAT
    format_version: int = RESULTS_VERSION
    created: str
    machine: Machine
    threads: int | None
    cuda_graphs: bool
    data: DataSummary | None
    models: list[ModelResult]

    def __post_init__(self) -> None:
        if not self.models or not all(model.speeds for model in self.models):
            raise ValueError("it holds no measured model")


def write_json(path: StrPath, document: msgspec.Struct) -> None:
    write_atomic(path, msgspec.json.format(msgspec.json.encode(document), indent=1) + b"\n")


def save_results(results: Results, path: StrPath) -> None:
    """Write results as JSON, atomically."""
    write_json(path, results)


def load_results(path: StrPath) -> Results:
    """Read results that this or any earlier release wrote."""
    return versioned.decode(
        read_text(path), Results, kind=RESULTS_FORMAT, newest=RESULTS_VERSION, source=path
    )
