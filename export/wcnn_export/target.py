"""The runtime that an export is for: building for it, and opening what was built."""

import hashlib
import itertools
from dataclasses import dataclass
from pathlib import Path

import msgspec
import onnx

from wcnn.card import ModelCard
from wcnn.errors import WcnnError
from wcnn_export.options import ExportOptions
from wcnn_export.targets.tensorrt_builder import build_plan
from wcnn_runtime.engines.cuda import Gpu, find_gpu, require_gpu
from wcnn_runtime.engines.onnx_engine import OnnxEngine
from wcnn_runtime.engines.onnx_session import CPU, onnxruntime, require_provider
from wcnn_runtime.engines.opening import choose_provider
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.engines.sidecar import Sidecar
from wcnn_runtime.engines.tensorrt_engine import TensorRtEngine
from wcnn_runtime.engines.tensorrt_library import TURING, Flavour, load_library, rtx_supports


@dataclass(frozen=True)
class Artifact:
    """An ONNX file's bytes, or an engine's with its sidecar."""

    data: bytes
    sidecar: Sidecar | None = None

    def with_notes(self, **changes: object) -> "Artifact":
        assert self.sidecar is not None
        return Artifact(self.data, msgspec.structs.replace(self.sidecar, **changes))


class Target:
    """Creating one checks that the hardware and packages are there, before any work."""

    def __init__(self, options: ExportOptions, scratch: Path) -> None:
        self.options = options
        self._names = (scratch / f"{number}.onnx" for number in itertools.count())
        self._flavour: Flavour | None = None if options.engine == "onnx" else options.engine
        self._provider = CPU
        self._gpu: Gpu | None = None
        onnxruntime()  # every export is verified with it
        if self._flavour is None:
            self._provider = choose_provider(options.device)
            require_provider(self._provider)
            return
        if self._flavour == "trt":
            self._gpu = require_gpu("--engine trt", "use --engine trt-rtx or onnx, which need none")
        elif options.device == "cuda":
            self._gpu = require_gpu("--device cuda", "drop it: --engine trt-rtx builds without one")
        elif options.device == "auto":
            self._gpu = find_gpu()
        if self._flavour == "trt-rtx" and self._gpu is not None:
            _check_rtx_gpu(self._gpu, options)
        self._library = load_library(self._flavour)

    @property
    def can_run(self) -> bool:
        return self._flavour is None or self._gpu is not None

    def build(self, proto: onnx.ModelProto, card: ModelCard) -> Artifact:
        graph = proto.SerializeToString()
        if self._flavour is None:
            return Artifact(graph)
        is_turing = self._gpu is not None and self._gpu.compute_capability == TURING
        for_turing = is_turing and self._flavour == "trt-rtx"
        size = card.preprocessing.size
        plan = build_plan(self._library, graph, size, self.options, for_turing=for_turing)
        tied_to = self._gpu if self._flavour == "trt" or for_turing else None
        least, best, most = self.options.batch_profile
        sidecar = Sidecar(
            flavour=self._flavour,
            library_version=self._library.__version__,
            gpu_name=tied_to.name if tied_to else None,
            compute_capability=tied_to.compute_capability if tied_to else None,
            batch_profile=(least, best, most),
            size_bytes=len(plan),
            sha256=hashlib.sha256(plan).hexdigest(),
            verified_on_gpu=False,
            counts=None,
            card=card,
        )
        return Artifact(plan, sidecar)

    def open(self, artifact: Artifact, provider: str | None = None) -> Engine:
        if artifact.sidecar is not None:
            return TensorRtEngine(Path("the new engine"), artifact.data, artifact.sidecar)
        path = next(self._names)
        path.write_bytes(artifact.data)
        return OnnxEngine(path, provider or self._provider)


def _check_rtx_gpu(gpu: Gpu, options: ExportOptions) -> None:
    remedy = "use --engine trt, or --device cpu to build for another machine"
    if not rtx_supports(gpu.compute_capability):
        raise WcnnError(f"TensorRT for RTX does not run on {gpu.name}; {remedy}")
    if gpu.compute_capability == TURING and options.precision != "fp16":
        raise WcnnError(f"TensorRT for RTX needs --precision fp16 on {gpu.name}; or {remedy}")
