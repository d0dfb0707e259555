"""INT8 through Q/DQ nodes, placed as both ONNX Runtime and TensorRT accept them."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import onnx

from wcnn.data.transforms import Floats
from wcnn.errors import WcnnError
from wcnn.ports import INPUT_NAME
from wcnn.progress import log, progress
from wcnn_export.calibration import Calibration
from wcnn_export.graph.passes import card_of
from wcnn_export.graph.quiet import silenced
from wcnn_export.options import ExportOptions
from wcnn_runtime.cost.graph_counts import stem_nodes

# Ranges up to the very largest value spend most levels on rare outliers, and flip more answers.
_RANGE_PERCENTILE = 99.99
_WEIGHTED = ["Conv", "Gemm"]


def _with_unshared_weights(proto: onnx.ModelProto) -> onnx.ModelProto:
    """The exporter merges equal filters, such as the stem's blur and a shortcut's.

    The quantiser rounds a tensor for all its readers, excluded ones too, so each gets its own.
    """
    constants = {tensor.name: tensor for tensor in proto.graph.initializer}
    seen: set[str] = set()
    for node in proto.graph.node:
        if node.op_type in _WEIGHTED and (name := node.input[1]) in constants:
            if name in seen:
                own = proto.graph.initializer.add()
                own.CopyFrom(constants[name])
                own.name = node.input[1] = f"{name}.{node.output[0]}"
            seen.add(name)
    return proto


class _Reader:
    """Gives a range at a time, or the calibrator would keep every image's activations."""

    def __init__(self, calibration: Calibration, advance: Callable[[int], None]) -> None:
        self._calibration, self._advance = calibration, advance

    def __len__(self) -> int:
        return len(self._calibration)

    def set_range(self, start_index: int, end_index: int) -> None:
        self._advance(end_index - start_index)
        self._batches = map(self._calibration.batch, range(start_index, end_index))

    def get_next(self) -> dict[str, Floats] | None:
        return next(({INPUT_NAME: batch} for batch in self._batches), None)


def apply(proto: onnx.ModelProto, options: ExportOptions) -> onnx.ModelProto:
    """Quantise the inputs and weights of the trunk's layers.

    The stem stays in floating point: rounding its oscillating responses would put back the
    jitter that the modulus takes out.
    """
    from onnxruntime import quantization

    if not (stem := [node.name for node in stem_nodes(proto.graph)]):
        raise WcnnError("the graph does not name its stem, which INT8 must leave as it is")
    calibration = Calibration(Path(options.calibration or ""), card_of(proto).preprocessing)
    log.info(f"Calibrating on {len(calibration.files)} images from {calibration.folder}.")
    with progress("Calibrating", len(calibration)) as advance, TemporaryDirectory() as work:
        source, target = Path(work, "float.onnx"), Path(work, "int8.onnx")
        onnx.save(_with_unshared_weights(proto), source)
        with silenced("root"):  # it advises a pre-processing step that folding has done
            quantization.quantize_static(
                source,
                target,
                _Reader(calibration, advance),
                quant_format=quantization.QuantFormat.QDQ,
                op_types_to_quantize=_WEIGHTED,
                nodes_to_exclude=stem,
                per_channel=True,
                calibrate_method=quantization.CalibrationMethod.Percentile,
                activation_type=quantization.QuantType.QInt8,
                weight_type=quantization.QuantType.QInt8,
                # TensorRT wants zero points of 0, float biases, and Q/DQ pairs on weights.
                # It fuses a layer with what follows only if no Q/DQ comes in between.
                extra_options={
                    "CalibPercentile": _RANGE_PERCENTILE,
                    "CalibStridedMinMax": 1,
                    "ActivationSymmetric": True,
                    "WeightSymmetric": True,
                    "QuantizeBias": False,
                    "AddQDQPairToWeight": True,
                    "OpTypesToExcludeOutputQuantization": _WEIGHTED,
                },
            )
        quantised = onnx.load(target)
    del quantised.opset_import[:]
    quantised.opset_import.extend(proto.opset_import)
    return quantised
