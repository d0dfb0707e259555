"""The result file of ``wcnn-bench``. Accuracies and rates are shares from 0 to 1."""

from typing import Any, Literal

import msgspec

from wcnn.card import ConversionInfo, ExportInfo, PhaseLock, Preprocessing, TrainingInfo
from wcnn.errors import BadValueError, some
from wcnn.io.reading import read_text
from wcnn.io.versioned import Format
from wcnn.io.writing import check_output, write_atomic
from wcnn.options import checked
from wcnn.spec import ModelSpec
from wcnn.types import StrPath
from wcnn_runtime.engines.graph import GraphCounts
from wcnn_runtime.metrics.intervals import Estimate, mean_of
from wcnn_runtime.metrics.rare_classes import least_to_judge, needs_every_class

# Fewer timed calls give no interval worth the name.
LEAST_RUNS = 5

# A change is taken to be real if the old class stays away for so many frames.
LASTING_FRAMES = 15

Verdict = Literal["steadier", "less steady", "cannot tell"]
AccuracyVerdict = Literal["more accurate", "less accurate", "cannot tell"]
# By the clear sign of the difference from the baseline, in flip rate and in top-1.
STEADINESS: dict[int, Verdict] = {-1: "steadier", 0: "cannot tell", 1: "less steady"}
ACCURACY: dict[int, AccuracyVerdict] = {-1: "less accurate", 0: "cannot tell", 1: "more accurate"}


class PaperCost(msgspec.Struct, frozen=True, kw_only=True):
    flops: float
    training_memory: float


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
    """The batch over the median."""
    sustained_per_second: float | None = None
    """Images over the time on the clock, in calls that follow each other from host memory."""
    with_transfers_ms: Estimate | None
    ratio: Estimate | None
    """Time relative to the first model's, round by round."""
    peak_host_mib: float | None
    peak_gpu_mib: float | None


class UnsteadyImage(msgspec.Struct, frozen=True, kw_only=True):
    file: str
    label: str
    flip_rate: float
    direction: str
    """The perturbation's name."""
    shift_px: float
    """The least of it, in its unit, that changes the answer from ``before`` to ``after``."""
    before: str
    after: str
    thumbnail_jpeg: bytes


class ClassResult(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    images: int
    recall: Estimate
    flip_rate: Estimate
    refused: Estimate | None = None
    """The share that a model with ``--unknown`` calls unknown."""


class Refusals(msgspec.Struct, frozen=True, kw_only=True):
    """What a model with ``--unknown`` says of some images."""

    images: int
    refused: Estimate
    flip_rate: Estimate
    """Of the verdict, counted as that of the class is."""


class Confusion(msgspec.Struct, frozen=True):
    label: str
    answer: str
    images: int


class SureAnswers(msgspec.Struct, frozen=True, kw_only=True):
    """The images whose unchanged view gets a sure answer. All flips of their views count."""

    share: Estimate
    top1: Estimate | None
    flip_rate: Estimate | None


class Quality(msgspec.Struct, frozen=True, kw_only=True):
    top1: Estimate | None
    """``None`` for images without labels, like all that needs those."""
    top5: Estimate | None
    ten_crop_top1: Estimate | None
    ten_crop_top5: Estimate | None
    flip_rate: Estimate
    flip_rates: dict[str, Estimate]
    """For each perturbation, by name."""
    consistency: Estimate
    kl: Estimate
    kl_curves: dict[str, list[Estimate]]
    """For each perturbation, at equal steps from none of it to its extent."""
    least_steady: list[UnsteadyImage]
    flip_curves: dict[str, list[Estimate]] = {}
    """As ``kl_curves``: the share of images whose class is not that of the unchanged view."""
    mean_recall: Estimate | None = None
    stable_accuracy: Estimate | None = None
    """The share of images that are right in every perturbed view, averaged over the classes."""
    classes: list[ClassResult] = []
    confusions: list[Confusion] = []
    """The most frequent first."""
    perturbations: dict[str, Estimate] = {}
    """The flip rate for each name in ``--perturb``. ``flip_rate`` is their mean."""
    untested_classes: list[str] = []
    """The model's classes of which there was no image."""
    lacking_classes: list[str] = []
    """The images' classes that only other models know. Their images count as wrong."""
    sure: SureAnswers | None = None
    """By the model's own threshold. Every other figure is of all images, sure or not."""
    refusals: Refusals | None = None
    """Every other figure takes a refused image's answer like any other."""
    sure_curve: list[SureAnswers] = []
    recall_curve: list[tuple[float, float]] = []
    """For two ``classes``: their recalls, as the threshold between them moves."""
    only_answer: str | None = None
    """The class that every image got, if they all got one."""

    @property
    def class_count(self) -> int:
        return len(self.classes) + len(self.untested_classes)

    def unproven_classes(self) -> list[str]:
        """Name the classes without images, unless the model has so many that some never have."""
        return self.untested_classes if needs_every_class(self.class_count) else []

    def faults(self) -> list[str]:
        """Say why a model with these figures is unfit to ship, if it is."""
        found = []
        least = least_to_judge(self.class_count)
        own = (each for each in self.classes if each.name not in self.lacking_classes)
        if missed := [c.name for c in own if not c.recall.value and c.images >= least]:
            found.append(f"it never finds {some(missed)}")
        if self.mean_recall and self.mean_recall.low <= 1 / max(2, self.class_count):
            found.append("on these images its accuracy cannot be told from guessing")
        return found

    def top1_in(self, mix: dict[str, int]) -> Estimate:
        """Return the top-1 accuracy on images with these counts of the classes."""
        weights = [mix.get(each.name, 0) for each in self.classes]
        return mean_of([each.recall for each in self.classes], weights)

    def most_refused(self) -> ClassResult | None:
        """Return the class that is most surely called unknown, if any of its images is."""
        refused = {each: each.refused.low for each in self.classes if each.refused}
        return max(filter(refused.get, refused), key=refused.__getitem__, default=None)

    def worst_classes(self) -> list[ClassResult]:
        return sorted(self.classes, key=lambda each: (each.recall.value, -each.images))


class FlipChange(msgspec.Struct, frozen=True, kw_only=True):
    difference: Estimate
    ratio: Estimate | None
    verdict: Verdict


class RecallLoss(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    images: int
    difference: float


class Changes(msgspec.Struct, frozen=True, kw_only=True):
    """Regressions are right for the baseline and wrong for a model. Fixes are the reverse."""

    images: int
    top1_before: Estimate
    top1: Estimate
    fixes: int
    regressions: int
    regression_rate: Estimate


class Comparison(msgspec.Struct, frozen=True, kw_only=True):
    """A model less the baseline, paired image by image."""

    baseline: str
    flip_rate_difference: Estimate
    normalised_flip_rate: Estimate | None
    """The paper's mFR, with the baseline at 100. ``None`` when the baseline hardly ever flips."""
    top1_difference: Estimate | None
    kl_difference: Estimate
    verdict: Verdict
    """On the mean flip rate. A single perturbation's may differ."""
    accuracy_verdict: AccuracyVerdict
    """On top-1. A single class may lose all the same."""
    perturbations: dict[str, FlipChange] = {}
    recall_losses: list[RecallLoss] = []
    """The classes whose recall clearly fell, the worst first."""
    changes: Changes | None = None
    shared_changes: Changes | None = None
    """On the images whose class both models know, if those are not all."""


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
    source_licence: str | None = None
    conversion: ConversionInfo | None = None
    training: TrainingInfo | None
    export: ExportInfo | None
    phase_lock: PhaseLock | None = None
    counts: GraphCounts | None
    paper_cost: PaperCost | None
    speeds: list[Speed]
    quality: Quality | None
    comparison: Comparison | None
    unknown_data: Refusals | None = None
    """On the images of ``--unknown-data``."""
    seen_images: int | None = None
    """How many of the scored images it learned from; ``None`` where its card cannot tell."""
    cuda_graphs: bool | None = None
    """Whether it ran as CUDA graphs; ``None`` where none were asked for."""


class Extent(msgspec.Struct, frozen=True):
    largest: float
    unit: str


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
    rebalanced: bool = False
    """Whether the sample's classes are more even than those of the folder."""
    test_share: float | None = None
    ignored: int = 0
    """Files in the folder that are no images, by their extension."""
    left_out: int = 0
    """Images that a model learned from, or that have a near copy in another split."""
    groups: int
    """What the intervals count: the images, with each set of near copies as one."""
    same_movement: bool = False
    """Whether amounts are in the first model's pixels for all models, and not in their own."""
    perturbations: list[str] = msgspec.field(default_factory=lambda: ["shift"])
    extents: dict[str, Extent] = {}
    seconds: float
    engine_share: float
    """The share of ``seconds`` spent inside the engines."""

    def extent(self, perturbation: str) -> Extent:
        """How far it went. Files without ``extents`` hold shifts alone."""
        return self.extents.get(perturbation, Extent(self.max_shift_px, "px"))


class Delays(msgspec.Struct, frozen=True, kw_only=True):
    """The frames for which smoothing held on to a class that had gone."""

    changes: int
    median: int
    longest: int


class Flicker(msgspec.Struct, frozen=True, kw_only=True):
    """Changes of class between consecutive frames."""

    changes: int
    rate: Estimate
    difference: Estimate | None
    """From the first model's rate."""
    smoothed_changes: int
    smoothed_rate: Estimate
    after_cuts: Delays | None
    after_other_changes: Delays | None


class Clip(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    frames: int
    models: list[Flicker]


class Results(msgspec.Struct, frozen=True, kw_only=True):
    """What ``benchmark`` measured, as ``wcnn-bench --json`` writes it.

    Each of ``models`` has ``speeds``, one for each batch size. With data it has a ``quality``, and
    after the first model a ``comparison`` with that one. ``clips`` has each model's flicker on each
    video. Figures have a ``value`` and the ``low`` and ``high`` of a 95% interval. Accuracies and
    rates are shares from 0 to 1.

    Example:
        >>> top1 = load_results("results.json").models[0].quality.top1
        >>> 0 <= top1.low <= top1.value <= top1.high <= 1
        True
    """

    format: str = "wcnn-results"
    format_version: int = 4
    created: str
    machine: Machine
    threads: int | None
    cuda_graphs: bool
    tf32: bool = False
    data: DataSummary | None
    models: list[ModelResult]
    clips: list[Clip] = []
    skipped_clips: list[str] = []
    unfinished: str | None = None
    """The error that ended the measurement early. The figures cover what came before it."""

    def __post_init__(self) -> None:
        if not self.models or not all(model.speeds for model in self.models):
            raise BadValueError("it holds no measured model")
        if any(len(clip.models) != len(self.models) for clip in self.clips):
            raise BadValueError("its clips are of other models")


def _migrate(stored: dict[str, Any]) -> None:
    if data := stored.get("data"):
        data["groups"] = data["images"]


RESULTS = Format("wcnn-results", 4, Results, migrate=_migrate)


def save_results(results: Results, path: StrPath) -> None:
    """Write results as JSON, atomically.

    Raises:
        WcnnError: If ``load_results`` would refuse the file, or it cannot be written, or it
            would replace another kind of file.

    Example:
        >>> save_results(load_results("results.json"), "copy.json")
    """
    check_output(path, replaces=("results",))
    text = RESULTS.encode(checked("results", results, Results), path, indent=1)
    write_atomic(path, text.encode())


def load_results(path: StrPath) -> Results:
    """Read results that this or any earlier release wrote.

    Raises:
        WcnnError: If the file is missing, damaged, of another kind, or from a newer release.

    Example:
        >>> [model.name for model in load_results("results.json").models]
        ['twin']
    """
    return RESULTS.decode(read_text(path), path)
