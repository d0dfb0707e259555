"""The options of a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass

from wcnn.errors import BadArgumentError, WcnnError
from wcnn.limits import check_batch
from wcnn.options import flag_name, option
from wcnn.types import Counts, Names, Paths, StrPath
from wcnn_runtime.engines.protocol import EngineInfo, EngineOptions
from wcnn_runtime.inference.classifier import ImageOptions
from wcnn_runtime.metrics.perturbations import PERTURBATIONS, SHIFT

_KNOWN = ", ".join(PERTURBATIONS)
_NEED_DATA = (
    "label_file",
    "test_share",
    "limit",
    "ten_crop",
    "max_shift",
    "quick",
    "perturb",
    "unknown_data",
)


@dataclass(frozen=True, kw_only=True)
class BenchOptions(EngineOptions, ImageOptions):
    """The measuring flags of ``wcnn-bench``, whose ``--help-all`` describes each.

    ``batches`` is ``--batch``. Without ``data`` or ``video``, only time and memory are measured.

    Raises:
        WcnnError: For a value out of range, or of the wrong type.

    Example:
        >>> BenchOptions(data="data", batches=[1, 8], limit=100).batches
        (1, 8)
    """

    data: StrPath | None = option(
        None, "Class folders, or a root with test/ or val/. A flat folder gives flips alone.", "DIR"
    )
    unknown_data: StrPath | None = option(
        None, "Images of no class, which a model with --unknown should refuse.", "DIR"
    )
    label_file: StrPath | None = option(None, "The paths to score, perhaps with classes.", "FILE")
    label_column: str | None = option(None, "The classes' column, by title or number.", "COLUMN")
    test_share: float | None = option(
        None, "Score only the part that wcnn-train --test-share kept unseen.", "F", gt=0, le=0.9
    )
    limit: int | None = option(None, "Take a class-balanced sample of this size.", ge=1)
    seed: int = option(0, "The seed of samples, crops and intervals.", ge=0)
    ten_crop: bool = option(False, "Measure ten-crop accuracy too, as the paper does.")
    perturb: Names = option((SHIFT,), f"Count flips under: {_KNOWN}.", "NAME,...", min_length=1)
    video: Paths = option((), "Count flicker on a clip or a folder. Repeatable.", "FILE|DIR")
    max_shift: int | None = option(
        None, "The largest shift in pixels. Default: 4 for inputs up to 64, else 8.", ge=1, le=512
    )
    quick: bool = option(False, "Whole-pixel diagonal shifts only: about a quarter of the time.")
    examples: int = option(
        0, "Put so many unsteady images, with their names, into the JSON and the page.", "N", ge=0
    )
    batches: Counts = option((1, 32), "Batch sizes to time.", "N,...", flag="--batch", min_length=1)
    no_cuda_graphs: bool = option(False, "Time TensorRT engines without CUDA graphs.")
    runs: int | None = option(
        None, "How many calls to time. Default: 300, or what fits in 5 seconds.", ge=1, le=1_000_000
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cuda_graphs and self.no_cuda_graphs:
            raise WcnnError("give --cuda-graphs or --no-cuda-graphs, not both")
        for name in self.perturb:
            if name not in PERTURBATIONS:
                raise BadArgumentError("perturb", name, f"must be one of {_KNOWN}")

    def batches_for(self, engines: Sequence[EngineInfo]) -> Counts:
        """Return the batch sizes to time: by default also those that engines were tuned for."""
        tuned = {info.tuned_batch for info in engines if info.tuned_batch}
        is_default = self.batches == BenchOptions.batches
        return tuple(sorted({*self.batches, *tuned})) if is_default else self.batches

    def check_models(self, engines: Sequence[EngineInfo]) -> None:
        for info in engines:
            for batch in self.batches_for(engines):
                check_batch(batch, info.fed_size)
        self.check_cards(engines)
        self.check_engines(engines)
        if self.unknown_data and not any(info.card and info.card.unknown for info in engines):
            raise WcnnError(
                f"--unknown-data: {engines[0].path} refuses nothing; export it with --unknown"
            )
        need_data = _NEED_DATA if self.video else (*_NEED_DATA, "skip_bad")
        for name in need_data:
            if name in self.given(BenchOptions) and self.data is None:
                raise WcnnError(f"{flag_name(name)} needs --data")
        if self.quick and SHIFT not in self.perturb:
            raise WcnnError(f"--quick thins out the paper's shifts; add {SHIFT} to --perturb")
