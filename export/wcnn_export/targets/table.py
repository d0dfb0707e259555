"""The target of each ``--engine``."""

from collections.abc import Callable

from wcnn_export.options import EngineKind, ExportOptions
from wcnn_export.targets.onnx_target import OnnxTarget
from wcnn_export.targets.protocol import Target
from wcnn_export.targets.tensorrt_target import TensorRtTarget

TARGETS: dict[EngineKind, Callable[[ExportOptions], Target]] = {
    "onnx": OnnxTarget,
    "trt": TensorRtTarget,
    "trt-rtx": TensorRtTarget,
}
