"""The options of an export, and the combinations that are refused."""

from dataclasses import dataclass
from typing import Literal

from wcnn.card import InputType, Int8Layout, Precision
from wcnn.errors import BadArgumentError, WcnnError
from wcnn.limits import MAX_FRAME_SIDE, check_batch
from wcnn.options import flag_name, option
from wcnn.phase_lock import LockOptions
from wcnn.types import Counts, Device, Size, StrPath
from wcnn_runtime.engines.protocol import GraphOptions
from wcnn_runtime.engines.tensorrt.sidecar import Compatibility
from wcnn_runtime.inference.classifier import CardOptions

EngineKind = Literal["onnx", "trt", "trt-rtx"]
Form = Literal["auto", "separable", "blocked", "dense"]
_FOR_TENSORRT = ("workspace_mib", "optimisation_level", "tf32", "compatible_with", "build_log")


@dataclass(frozen=True, kw_only=True)
class ExportOptions(CardOptions, GraphOptions, LockOptions):
    """The flags of ``wcnn-export``, whose ``--help-all`` describes each.

    Raises:
        WcnnError: For a value out of range, or of the wrong type.

    Example:
        >>> ExportOptions(engine="trt-rtx", precision="fp16", input_size=96).input_size
        (96, 96)
    """

    engine: EngineKind = option("onnx", "The format. trt builds on the GPU, trt-rtx anywhere.")
    input_size: Size | None = option(
        None, "The input's size in pixels. Default: the size trained at, or 224.", "S|HxW"
    )
    form: Form = option("auto", "How to fold a twin's stem. All are exact; auto times them.")
    taps: int | None = option(None, "Trim a twin's wavelet filters to this length. Not exact.")
    precision: Precision = option("fp32", "The number format of weights and activations.")
    calibration: StrPath | None = option(
        None, "Typical images: for int8, thresholds, and a check of the lock.", "DIR"
    )
    int8_for: Int8Layout | None = option(
        None, "Lay out int8 for TensorRT or for a CPU. Default: for the device that verifies it."
    )
    input: InputType | None = option(
        None,
        "uint8 takes N×H×W×3 bytes, and normalises them itself. Default: a file's own, or float32.",
    )
    frame: Size | None = option(
        None, "Take raw N×H×W×3 camera frames of this size, and resize them in the graph.", "HxW"
    )
    like: StrPath | None = option(
        None, "Take and give what this export does, so that its client needs no change.", "FILE"
    )
    new_class_margin: float = option(
        0.0,
        "By how much a class that --like lacks must lead to be the answer.",
        "LOGITS",
        ge=0,
        le=10,
    )
    recall: str | None = option(
        None, "Shift a class's score until it has this recall on --calibration.", "CLASS=PERCENT"
    )
    unsure: float | None = option(
        None, "Call this share of --calibration's answers unsure: 0.1, say.", "SHARE", gt=0, lt=1
    )
    unknown: float | None = option(
        None,
        "Add an output for inputs of no class, which this share of --calibration passes: 0.02, "
        "say. 0 takes it off.",
        "SHARE",
        ge=0,
        le=0.5,
    )
    label_file: StrPath | None = option(None, "The classes of a flat --calibration.", "FILE")
    label_column: str | None = option(None, "The classes' column, by title or number.", "COLUMN")
    model: str | None = option(None, "The network that bare weights fit, if no ResNet.", "NAME")
    weights_key: str | None = option(None, "Which weights to take, of several in a file.", "KEY")
    blend_with: StrPath | None = option(
        None,
        "The checkpoint that this one was fine-tuned from, to go part of the way back.",
        "FILE",
    )
    blend: float = option(0.5, "That checkpoint's share of each weight.", "SHARE", gt=0, lt=1)
    device: Device = option("auto", "Where to time the stem's forms and verify the result.")
    batch_profile: Counts = option(
        (1, 8, 32), "The batch sizes that an engine takes. Triton uses MAX.", "MIN,BEST,MAX"
    )
    workspace_mib: int | None = option(None, "Limit TensorRT's workspace, in MiB.", ge=1, le=2**24)
    timing_cache: StrPath | None = option(None, "Reuse TensorRT's timings between builds.", "FILE")
    optimisation_level: int | None = option(
        None, "How widely TensorRT searches for kernels, from 0 to 5. Default: 3.", ge=0, le=5
    )
    tf32: bool = option(False, "Let an fp32 engine round to 10 bits for tensor cores.")
    compatible_with: Compatibility | None = option(
        None, "Other GPUs that the engine must run on. turing is for trt-rtx, the others for trt."
    )
    build_log: StrPath | None = option(None, "Write TensorRT's kernels and messages here.", "FILE")
    triton: StrPath | None = option(None, "Write into a Triton model repository.", "DIR")

    @property
    def asks_for_our_interface(self) -> bool:
        """Whether the result has ``images`` and ``logits``, whatever its source has."""
        return bool(self.input or self.frame or self.triton or self.engine != "onnx")

    def check(self, size: Size) -> None:
        """Refuse combinations that cannot work, or in which a flag would do nothing."""
        profile = self.batch_profile
        if len(profile) != 3 or not 1 <= profile[0] <= profile[1] <= profile[2]:
            raise WcnnError("--batch-profile takes the minimum, best and maximum, such as 1,8,32")
        if self.engine != "onnx":
            check_batch(profile[2], self.frame or size)
        self._check_line()
        self._check_int8()
        self._check_tensorrt()
        if self.triton is not None and self.engine == "trt-rtx":
            raise WcnnError("Triton cannot load TensorRT for RTX engines; use --engine onnx or trt")
        if self.triton is not None and 1 < profile[0] < profile[2]:
            raise WcnnError("Triton may send single images; give --batch-profile a minimum of 1")

    def check_no_weights_flags(self) -> None:
        """Refuse the flags that describe bare weights, for another kind of source."""
        if self.model or self.weights_key:
            raise WcnnError("--model and --weights-key are for a file of bare weights")
        if {"blend", "blend_with"} & set(self.given(ExportOptions)):
            raise WcnnError("--blend and --blend-with are for a checkpoint's file, and another's")

    def _check_line(self) -> None:
        if self.frame and not all(1 <= side <= MAX_FRAME_SIDE for side in self.frame):
            raise BadArgumentError("frame", self.frame, f"takes sides of 1 to {MAX_FRAME_SIDE}")
        if self.new_class_margin and self.like is None:
            raise WcnnError("--new-class-margin needs --like, whose classes are the old ones")
        if self.frame and self.input == "float32":
            raise WcnnError("--frame takes bytes; drop --input float32")
        for name in ("recall", "unsure", "unknown"):
            if getattr(self, name) not in (None, 0) and self.calibration is None:
                raise WcnnError(
                    f"{flag_name(name)} needs --calibration DIR, with images that the model has "
                    "not learned from"
                )
        takes_labels = any([self.recall, self.unknown, self.phase_lock, self.precision == "int8"])
        if (self.label_file or self.label_column) and not (takes_labels and self.calibration):
            raise WcnnError(
                "--label-file and --label-column are for --recall, --unknown, --precision int8 or "
                "--phase-lock, with --calibration"
            )

    def _check_int8(self) -> None:
        is_int8 = self.precision == "int8"
        if is_int8 and self.calibration is None:
            raise WcnnError("--precision int8 needs --calibration DIR, a folder of typical images")
        if not is_int8 and self.int8_for:
            raise WcnnError("--int8-for is for --precision int8")
        if self.int8_for == "cpu" and (self.engine != "onnx" or self.device == "cuda"):
            raise WcnnError(
                "--int8-for cpu is for --engine onnx on a CPU; GPUs take --int8-for gpu"
            )

    def _check_tensorrt(self) -> None:
        for name in self.given(ExportOptions):
            if name in _FOR_TENSORRT and self.engine == "onnx":
                raise WcnnError(f"{flag_name(name)} is for --engine trt and trt-rtx")
        if self.tf32 and self.precision != "fp32":
            raise WcnnError("--tf32 is for --precision fp32")
        is_rtx = self.engine == "trt-rtx"
        if self.compatible_with == "turing" and not (is_rtx and self.precision == "fp16"):
            raise WcnnError("--compatible-with turing needs --engine trt-rtx and --precision fp16")
        if self.compatible_with not in (None, "turing") and is_rtx:
            raise WcnnError(
                f"--compatible-with {self.compatible_with} is for --engine trt; an engine of "
                "TensorRT for RTX runs on the RTX GPUs from Ampere on as it is"
            )
        if self.timing_cache is not None and self.engine != "trt":
            raise WcnnError(
                "--timing-cache is for --engine trt; TensorRT for RTX times nothing while it builds"
            )
        if self.engine == "trt" and self.device == "cpu":
            raise WcnnError(
                "--engine trt builds on a GPU; drop --device cpu, or use --engine trt-rtx"
            )
