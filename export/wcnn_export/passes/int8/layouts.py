"""The two INT8 passes: for ONNX Runtime's integer kernels on a CPU, and for TensorRT."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import onnx
import onnx_ir as ir

from wcnn.card import INPUT_NAME, Int8Layout, ModelCard
from wcnn.errors import warn
from wcnn_export.graph import with_export_info
from wcnn_export.options import EngineKind, ExportOptions
from wcnn_export.passes.calibration import Calibration
from wcnn_export.passes.fp16 import Fp16, convert_to_fp16
from wcnn_export.passes.int8.layers import Layer, name_of
from wcnn_export.passes.int8.quantiser import QuantConfig, Quantiser
from wcnn_export.passes.int8.search import steadiest_quantisation
from wcnn_export.passes.protocol import Pass, Rival
from wcnn_export.verify import Reference
from wcnn_runtime.engines.cuda import find_gpu
from wcnn_runtime.engines.graph import stem_nodes


def _convolution_outputs(graph: ir.Graph, layers: dict[str, Layer]) -> dict[str, str]:
    """Name each convolution's result, which it needs in integers. Quantised logits would tie."""
    scores = name_of(graph.outputs[0])
    return {
        n: each.activated for n, each in layers.items() if each.is_conv and each.activated != scores
    }


def _shortcuts(graph: ir.Graph, layers: dict[str, Layer]) -> dict[str, str]:
    """Name each projection shortcut's output: the shallower of two summed convolutions.

    TensorRT fuses a layer with what follows only if no Q/DQ comes in between, and fuses the deeper
    one with the sum only if the shortcut is in INT8.
    """
    depths: dict[str, int] = {}
    found = {}
    for node in graph:
        sources = list(map(name_of, node.inputs))
        depth = max((depths.get(name, 0) for name in sources), default=0)
        depths |= dict.fromkeys(map(name_of, node.outputs), depth + int(node.op_type == "Conv"))
        if node.op_type == "Add" and all(name in layers for name in sources):
            shortcut = min(sources, key=depths.__getitem__)
            found[shortcut] = shortcut
    return found


def _unquantised_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Return the stem, the layers left in float, and what follows those up to the next Q node."""
    constants = {tensor.name for tensor in graph.initializer}
    floats = {name for node in stem_nodes(graph) for name in node.output}
    for node in graph.node:
        is_float_layer = node.op_type in ("Conv", "Gemm", "MatMul") and node.input[1] in constants
        computed = set(filter(None, node.input)) - constants
        follows = computed and computed <= floats and node.op_type != "QuantizeLinear"
        if is_float_layer or follows:
            floats.update(node.output)
    return [node for node in graph.node if floats.intersection(node.output)]


@dataclass(frozen=True)
class Int8Pass(Pass):
    """A pass that is calibrated on images, and so is verified on those too."""

    calibration: Calibration
    engine: EngineKind
    layout: ClassVar[Int8Layout]
    config: ClassVar[QuantConfig]
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if options.precision != "int8" or options.int8_for != cls.layout:
            return None
        images = Calibration(options.calibration or "", card.preprocessing)
        images.hold_out(card.seen, is_required=cls.layout == "cpu")
        return cls(images, options.engine)

    def update_card(self, card: ModelCard) -> ModelCard:
        return with_export_info(card, precision="int8", int8_for=self.layout)

    def update_reference(self, reference: Reference) -> Reference:
        return replace(reference, photos=lambda inputs: next(self.calibration.batches(0, inputs)))

    def rewrite(self, proto: onnx.ModelProto, card: ModelCard) -> onnx.ModelProto:
        quantiser = Quantiser(proto, self.config, self.calibration)
        return steadiest_quantisation(proto, quantiser, self.calibration)

    def rival(self, proto: onnx.ModelProto) -> Rival | None:
        return Rival("INT8", "fp32", proto)


class Int8ForCpu(Int8Pass):
    layout = "cpu"
    # Without VNNI, x86 adds two products in 16 bits: 2·255·64 fits, and 2·255·127 would saturate.
    config = QuantConfig(
        operators=("Conv", "Gemm", "MatMul"),
        outputs=_convolution_outputs,
        weight_levels=64,
        is_for_tensorrt=False,
    )


class Int8ForGpu(Int8Pass):
    layout = "gpu"
    config = QuantConfig(
        operators=("Conv", "Gemm"), outputs=_shortcuts, weight_levels=127, is_for_tensorrt=True
    )

    def rewrite(self, proto: onnx.ModelProto, card: ModelCard) -> onnx.ModelProto:
        if self.engine == "onnx" and find_gpu() is None:
            warn(
                "Warning: this INT8 layout is for TensorRT, and there is no GPU here. "
                "For a file that is smaller and faster on a CPU, add --int8-for cpu."
            )
        if self.engine == "trt-rtx":
            warn("Note: TensorRT for RTX takes more kernels for INT8 than for fp16; time both.")
        quantised = super().rewrite(proto, card)
        nodes = quantised.graph.node
        # The fp16 converter would hand a float16 image to a QuantizeLinear beside the stem.
        is_input_int8 = any(n.op_type == "QuantizeLinear" and INPUT_NAME in n.input for n in nodes)
        if self.engine == "onnx" or is_input_int8:
            return quantised
        # In fp32, they would get no tensor cores.
        return convert_to_fp16(quantised, _unquantised_nodes(quantised.graph))

    def rival(self, proto: onnx.ModelProto) -> Rival | None:
        """Return the fp16 graph for an engine. An ONNX file's target is a TensorRT elsewhere."""
        return (
            None if self.engine == "onnx" else Rival("INT8", "fp16", Fp16().apply(deepcopy(proto)))
        )
