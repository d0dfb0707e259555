"""The options of a search."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from wcnn.card import ChannelOrder, Interpolation, Scores
from wcnn.io.reading import file_kind
from wcnn.options import MAX_SEED, REQUIRED, Options, option, option_of
from wcnn.types import Colour, Device, Names, Size, StrPath
from wcnn_export import ExportOptions
from wcnn_runtime import BenchOptions, open_engine

Flags = dict[str, Any]
"""Fields of another command's options."""

TIMING_CACHE = "timing.cache"
LIMITS = "max_latency_ms", "max_time"
_JUDGED_BATCH = 1


@dataclass(frozen=True, kw_only=True)
class SourceOptions(Options):
    """What export must be told of a model without a card."""

    mean: Colour | None = option_of(ExportOptions, "mean")
    std: Colour | None = option_of(ExportOptions, "std")
    labels: StrPath | None = option_of(ExportOptions, "labels")
    crop_fraction: float | None = option_of(ExportOptions, "crop_fraction")
    interpolation: Interpolation | None = option_of(ExportOptions, "interpolation")
    whole_frame: bool = option_of(ExportOptions, "whole_frame")
    channel_order: ChannelOrder | None = option_of(ExportOptions, "channel_order")
    output: str | None = option_of(ExportOptions, "output")
    scores: Scores | None = option_of(ExportOptions, "scores")
    scale_twice: bool = option_of(ExportOptions, "scale_twice")
    model: str | None = option_of(ExportOptions, "model")
    weights_key: str | None = option_of(ExportOptions, "weights_key")


@dataclass(frozen=True, kw_only=True)
class TuneOptions(SourceOptions):
    """The flags of ``wcnn-tune``, whose ``--help-all`` describes each. ``source`` is its argument.

    Raises:
        WcnnError: For a value out of range, or of the wrong type.

    Example:
        >>> TuneOptions(source="twin.onnx", data="data", out="tuned", minutes=20).perturb
        ('subpixel', 'shake', 'noise')
    """

    source: StrPath | None = option(None)
    data: StrPath = option(
        REQUIRED, "Class folders, or a root with train/. Beside a SOURCE, a flat folder too.", "DIR"
    )
    out: StrPath = option(REQUIRED, "The folder for the model and its report.", "DIR")
    minutes: float = option(60.0, "How long the whole job may take.", "N", gt=0, le=1e6)
    image_size: Size | None = option(
        None, "The input's size. Default: the source's, or what suits the images.", "S|HxW"
    )
    max_latency_ms: float | None = option(
        None,
        "The most time for one image on this machine. Default: 1.1 times the SOURCE's, or that of "
        "a stock ResNet-18 at 224 px.",
        "MS",
        gt=0,
        le=1e6,
    )
    max_time: float | None = option(
        None, "The same, as a multiple of the baseline's time.", "RATIO", gt=0, le=1e6
    )
    backbones: Names = option((), "The networks to try, in place of the usual ones.", "NAME,...")
    unlabelled: StrPath | None = option(None, "More images, without labels, to learn from.", "DIR")
    recall: str | None = option(None, "Hold a class to this recall.", "CLASS=PERCENT")
    unknown: float | None = option(
        None,
        "Add an output for inputs of no class, which refuses this share of yours too. 0 is off. "
        "Default: 0.02, or else the SOURCE's.",
        "SHARE",
        ge=0,
        le=0.5,
    )
    perturb: Names = option(
        ("subpixel", "shake", "noise"), "Count flips under these, as wcnn-bench does.", "NAME,..."
    )
    frame: Size | None = option_of(ExportOptions, "frame")
    engine: Literal["onnx", "trt", "trt-rtx"] = option_of(ExportOptions, "engine")
    device: Device = option("auto", "Where to train and measure. auto takes a GPU if it can.")
    seed: int = option(0, "The seed of the split, training and measuring.", "N", ge=0, le=MAX_SEED)
    label_file: StrPath | None = option(None, "The paths and classes of a flat folder.", "FILE")
    label_column: str | None = option_of(BenchOptions, "label_column")
    skip_bad: bool = option(False, "Leave out damaged images instead of stopping.")
    depth: int | None = option_of(ExportOptions, "depth")
    examples: int = option_of(BenchOptions, "examples")

    def flags(self, *names: str) -> Flags:
        """Return those of the named fields that differ from their defaults."""
        return {name: getattr(self, name) for name in self.given(TuneOptions) if name in names}

    def source_flags(self) -> Flags:
        """Return the export flags that describe the source."""
        size = {"input_size": self.image_size} if self.image_size else {}
        return self.flags(*self.given(SourceOptions), "depth") | size

    def build_flags(self, engine: str, *, of_source: bool) -> Flags:
        """Return the export flags that build for the batch that is judged."""
        flags: Flags = {} if engine == "onnx" else {"engine": engine}
        if not (of_source and self._source_fixes_batch()):
            # TensorRT chooses its kernels for the middle batch, and export a twin's form.
            least, _, most = ExportOptions.batch_profile
            flags["batch_profile"] = least, _JUDGED_BATCH, most
        if engine == "trt":  # TensorRT for RTX would need a GPU for it
            flags["timing_cache"] = Path(self.out, TIMING_CACHE)
        return flags

    def _source_fixes_batch(self) -> bool:
        source = Path(self.source or "")
        if not source.is_file() or file_kind(source) != "onnx":
            return False
        flags = self.flags("channel_order", "output", "scores", "scale_twice")
        with open_engine(source, device="cpu", input_size=self.image_size, **flags) as engine:
            return engine.info.batch_range is not None

    def bench(self, **more: Any) -> BenchOptions:
        """Return the options to measure with. Time is for one image at a time."""
        return BenchOptions(batches=(_JUDGED_BATCH,), device=self.device, seed=self.seed, **more)
