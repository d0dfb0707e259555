"""What a caller asks of an export."""

from dataclasses import dataclass
from typing import Literal, get_args

from wcnn.card import Precision
from wcnn.errors import WcnnError
from wcnn.io.files import StrPath
from wcnn.limits import check_batch

EngineKind = Literal["onnx", "trt", "trt-rtx"]
Form = Literal["auto", "separable", "dense"]


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """The flags of ``wcnn-export``."""

    engine: EngineKind = "onnx"
    input_size: tuple[int, int] | None = None
    form: Form = "auto"
    taps: int | None = None
    precision: Precision = "fp32"
    calibration: StrPath | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    batch_profile: tuple[int, ...] = (1, 8, 32)
    workspace_mib: int | None = None
    timing_cache: StrPath | None = None
    triton: StrPath | None = None

    def check(self, size: tuple[int, int]) -> None:
        """Refuse combinations that cannot work, or in which a flag would do nothing."""
        for value, kind in (
            (self.engine, EngineKind),
            (self.form, Form),
            (self.precision, Precision),
        ):
            if value not in get_args(kind):
                raise WcnnError(f"{value!r} is not one of {', '.join(get_args(kind))}")
        if (
            len(self.batch_profile) != 3
            or sorted(self.batch_profile) != list(self.batch_profile)
            or self.batch_profile[0] < 1
        ):
            raise WcnnError(
                "--batch-profile takes the minimum, best and maximum in order, such as 1,8,32"
            )
        if self.engine != "onnx":
            check_batch(self.batch_profile[2], size)
        faults = {
            "--precision int8 needs --calibration DIR, a folder of typical images": (
                self.precision == "int8" and self.calibration is None
            ),
            "--calibration is for --precision int8": (
                self.precision != "int8" and self.calibration is not None
            ),
            "--workspace-mib is for --engine trt and trt-rtx": (
                self.engine == "onnx" and self.workspace_mib is not None
            ),
            "--timing-cache is for --engine trt; TensorRT for RTX times nothing while it builds": (
                self.engine != "trt" and self.timing_cache is not None
            ),
            "--engine trt builds on a GPU; drop --device cpu, or use --engine trt-rtx": (
                self.engine == "trt" and self.device == "cpu"
            ),
            "Triton cannot load TensorRT for RTX engines; use --engine onnx or trt": (
                self.engine == "trt-rtx" and self.triton is not None
            ),
            "Triton may send single images; give --batch-profile a minimum of 1": (
                self.triton is not None and self.batch_profile[0] > 1
            ),
        }
        for message, applies in faults.items():
            if applies:
                raise WcnnError(message)
