"""An engine of TensorRT or of TensorRT for RTX."""

import dataclasses
import hashlib
from pathlib import Path

from msgspec.structs import replace
from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn.errors import WcnnError, warn
from wcnn.progress import log
from wcnn_export.graph import FP32_PREFIX, card_of, with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.targets.onnx import OnnxTarget
from wcnn_export.targets.protocol import Artifact, Target
from wcnn_export.targets.tensorrt_builder import BuildLog, build_plan
from wcnn_export.verify import Verifier, relative_error, require_close
from wcnn_runtime.engines.cuda import Gpu, find_gpu, require_gpu
from wcnn_runtime.engines.graph import count_graph
from wcnn_runtime.engines.protocol import EngineOptions, Flavour
from wcnn_runtime.engines.tensorrt.engine import TensorRtEngine
from wcnn_runtime.engines.tensorrt.library import AMPERE, TURING, load_library, rtx_supports
from wcnn_runtime.engines.tensorrt.sidecar import Sidecar

_NAME = Path("the new engine")


class TensorRtTarget(Target):
    def __init__(self, options: ExportOptions) -> None:
        self._on_cpu = OnnxTarget(ExportOptions(device="cpu"))
        self._flavour: Flavour = "trt" if options.engine == "trt" else "trt-rtx"
        self._gpu = find_gpu() if options.device == "auto" else None
        if self._flavour == "trt":
            self._gpu = require_gpu("--engine trt", "use --engine trt-rtx or onnx, which need none")
        elif options.device == "cuda":
            self._gpu = require_gpu("--device cuda", "drop it: --engine trt-rtx builds without one")
        self._options = _resolve_for_gpu(options, self._gpu) if self._gpu else options
        self._library = load_library(self._flavour)
        self.timing_batch = options.batch_profile[1] if self._gpu else None

    def open(self, proto: ModelProto) -> TensorRtEngine:
        plan, sidecar, _ = self._plan(proto, card_of(proto))
        return TensorRtEngine(_NAME, plan, sidecar, EngineOptions(cuda_graphs=True))

    def build(self, proto: ModelProto, verify: Verifier) -> Artifact:
        needs_fp32 = any(node.name.startswith(FP32_PREFIX) for node in proto.graph.node)
        needs_fp32 |= card_of(proto).frame is not None
        if needs_fp32 and self._options.compatible_with == "turing":
            raise WcnnError(
                "on Turing, TensorRT for RTX lacks the fp32 matrix products that a phase lock "
                "or --frame needs; use --engine trt or onnx"
            )
        with self._on_cpu.open(proto) as graph:  # which needs no GPU, and fails sooner
            plan, sidecar, build_log = self._plan(proto, verify(graph))
            unknown = verify.unknown_scores(graph) if sidecar.card.unknown else None
        log.info(build_log.summary())
        if self._gpu is None:
            warn("The ONNX graph is verified, but the engine has not run, for lack of a GPU.")
        else:
            with TensorRtEngine(_NAME, plan, sidecar, EngineOptions()) as engine:
                sidecar = replace(sidecar, card=verify(engine), verified_on_gpu=True)
                if unknown is not None:
                    error = relative_error(verify.unknown_scores(engine), unknown)
                    # A distance is a small difference of large sums, so fp16 shows more in it.
                    require_close(error, "int8", "the engine's unknown scores", "its ONNX graph")
        # Triton forms batches for any plan that takes a single image, even for a static one.
        least, _, most = sidecar.batch_profile
        return Artifact(plan, sidecar.card, sidecar, fixed_batch=most if 1 < least == most else 0)

    def _plan(self, proto: ModelProto, card: ModelCard) -> tuple[bytes, Sidecar, BuildLog]:
        options = self._options
        plan, build_log = build_plan(self._library, proto.SerializeToString(), options)
        built_on = self._gpu if self._flavour == "trt" else None
        least, best, most = options.batch_profile
        sidecar = Sidecar(
            flavour=self._flavour,
            library_version=self._library.__version__,
            gpu_name=built_on.name if built_on else None,
            compute_capability=built_on.compute_capability if built_on else None,
            compatible_with=options.compatible_with,
            batch_profile=(least, best, most),
            size_bytes=len(plan),
            sha256=hashlib.sha256(plan).hexdigest(),
            verified_on_gpu=False,
            counts=count_graph(proto, card.fed_size),
            card=with_export_info(card, tf32=options.tf32),
        )
        return plan, sidecar, build_log


def _resolve_for_gpu(options: ExportOptions, gpu: Gpu) -> ExportOptions:
    """Refuse an engine that this GPU could not run, and ask for Turing where it is one."""
    capability = gpu.compute_capability
    if options.engine == "trt":
        if options.compatible_with == "ampere-and-later" and float(capability) < AMPERE:
            raise WcnnError(f"--compatible-with ampere-and-later: {gpu.name} is older than that")
        return options
    remedy = "use --engine trt, or --device cpu to build for another machine"
    if not rtx_supports(capability):
        raise WcnnError(f"TensorRT for RTX does not run on {gpu.name}; {remedy}")
    if capability != TURING:
        if options.compatible_with:
            raise WcnnError(f"an engine for Turing cannot run on {gpu.name}; give --device cpu")
        return options
    if options.precision != "fp16":
        raise WcnnError(f"TensorRT for RTX needs --precision fp16 on {gpu.name}; or {remedy}")
    return dataclasses.replace(options, compatible_with="turing")
