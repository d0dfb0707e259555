"""An engine of TensorRT or of TensorRT for RTX."""

import hashlib
from pathlib import Path

from msgspec.structs import replace
from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn.errors import WcnnError, warn
from wcnn_export.graph.passes import card_of
from wcnn_export.options import ExportOptions
from wcnn_export.targets.onnx_target import OnnxTarget
from wcnn_export.targets.protocol import Artifact, Target, Verify
from wcnn_export.targets.tensorrt_builder import build_plan
from wcnn_runtime.cost.graph_counts import count_graph
from wcnn_runtime.engines.cuda import Gpu, find_gpu, require_gpu
from wcnn_runtime.engines.sidecar import Sidecar
from wcnn_runtime.engines.tensorrt_engine import TensorRtEngine
from wcnn_runtime.engines.tensorrt_library import TURING, Flavour, load_library, rtx_supports

_NAME = Path("the new engine")


class TensorRtTarget(Target):
    def __init__(self, options: ExportOptions) -> None:
        self._options, self._on_cpu = options, OnnxTarget(ExportOptions(device="cpu"))
        self._flavour: Flavour = "trt" if options.engine == "trt" else "trt-rtx"
        self._gpu = find_gpu() if options.device == "auto" else None
        if self._flavour == "trt":
            self._gpu = require_gpu("--engine trt", "use --engine trt-rtx or onnx, which need none")
        elif options.device == "cuda":
            self._gpu = require_gpu("--device cuda", "drop it: --engine trt-rtx builds without one")
        if self._flavour == "trt-rtx" and self._gpu is not None:
            _check_rtx_gpu(self._gpu, options)
        self._library = load_library(self._flavour)
        self.timing_batch = options.batch_profile[1] if self._gpu else None

    def open(self, proto: ModelProto) -> TensorRtEngine:
        return TensorRtEngine(_NAME, *self._plan(proto, card_of(proto)))

    def build(self, proto: ModelProto, verify: Verify) -> Artifact:
        with self._on_cpu.open(proto) as graph:  # which needs no GPU, and fails sooner
            plan, sidecar = self._plan(proto, verify(graph))
        if self._gpu is None:
            warn("The ONNX graph is verified, but the engine has not run, for lack of a GPU.")
        else:
            with TensorRtEngine(_NAME, plan, sidecar) as engine:
                sidecar = replace(sidecar, card=verify(engine), verified_on_gpu=True)
        return Artifact(plan, sidecar.card, sidecar)

    def _plan(self, proto: ModelProto, card: ModelCard) -> tuple[bytes, Sidecar]:
        gpu, size = self._gpu, card.preprocessing.size
        for_turing = self._flavour == "trt-rtx" and bool(gpu and gpu.compute_capability == TURING)
        graph = proto.SerializeToString()
        plan = build_plan(self._library, graph, size, self._options, for_turing=for_turing)
        tied_to = gpu if self._flavour == "trt" or for_turing else None
        least, best, most = self._options.batch_profile
        return plan, Sidecar(
            flavour=self._flavour,
            library_version=self._library.__version__,
            gpu_name=tied_to.name if tied_to else None,
            compute_capability=tied_to.compute_capability if tied_to else None,
            batch_profile=(least, best, most),
            size_bytes=len(plan),
            sha256=hashlib.sha256(plan).hexdigest(),
            verified_on_gpu=False,
            counts=count_graph(proto, size),
            card=card,
        )


def _check_rtx_gpu(gpu: Gpu, options: ExportOptions) -> None:
    remedy = "use --engine trt, or --device cpu to build for another machine"
    if not rtx_supports(gpu.compute_capability):
        raise WcnnError(f"TensorRT for RTX does not run on {gpu.name}; {remedy}")
    if gpu.compute_capability == TURING and options.precision != "fp16":
        raise WcnnError(f"TensorRT for RTX needs --precision fp16 on {gpu.name}; or {remedy}")
