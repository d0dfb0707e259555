"""INT8 through Q/DQ nodes, placed as both ONNX Runtime and TensorRT accept them."""

import copy
import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import onnx

from wcnn.card import Preprocessing
from wcnn.console import progress
from wcnn.data.datasets import learning_folder
from wcnn.data.folders import walk_images
from wcnn.data.images import load_image
from wcnn.data.transforms import Floats, preprocess
from wcnn.errors import WcnnError
from wcnn_runtime.cost.graph_counts import stem_nodes
from wcnn_runtime.engines.tensorrt_engine import INPUT_NAME

_CALIBRATION_IMAGES = 512
_BATCH_PIXELS = 2**19
# Ranges up to the very largest value spend most levels on rare outliers, and flip more answers.
_RANGE_PERCENTILE = 99.99
_WEIGHTED = ["Conv", "Gemm"]


class Calibration:
    """A seeded sample of a folder's images. Of a data set's root, only ``train/`` is read."""

    def __init__(self, folder: Path, preprocessing: Preprocessing) -> None:
        self.folder = learning_folder(folder)
        files = list(walk_images(self.folder))
        if not files:
            raise WcnnError(f"{self.folder}: holds no images to calibrate on")
        order = np.random.default_rng(0).permutation(len(files))[:_CALIBRATION_IMAGES]
        self.files = [files[index] for index in order]
        self._preprocessing = preprocessing

        self._step = max(1, min(32, _BATCH_PIXELS // int(np.prod(preprocessing.size))))

    def __len__(self) -> int:
        """The number of batches."""
        return math.ceil(len(self.files) / self._step)

    def batch(self, index: int) -> Floats:
        files = self.files[index * self._step : (index + 1) * self._step]
        images = (load_image(self.folder / file) for file in files)
        return np.stack([preprocess(image, self._preprocessing) for image in images])


@contextmanager
def _quiet_quantiser() -> Iterator[None]:
    """It prints for each batch, and advises a pre-processing step that folding has done."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _with_unshared_weights(proto: onnx.ModelProto) -> onnx.ModelProto:
    """The exporter merges equal filters, such as the stem's blur and a shortcut's.

    The quantiser rounds a tensor for all its readers, excluded ones too, so each gets its own.
    """
    proto = copy.deepcopy(proto)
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


def quantise(proto: onnx.ModelProto, calibration: Calibration, scratch: Path) -> onnx.ModelProto:
    """Quantise the inputs and weights of the trunk's layers.

    The stem stays in floating point: rounding its oscillating responses would put back the
    jitter that the modulus takes out.
    """
    from onnxruntime import quantization

    source, target = scratch / "float.onnx", scratch / "int8.onnx"
    source.write_bytes(_with_unshared_weights(proto).SerializeToString())
    with progress("Calibrating", len(calibration)) as advance:

        class Reader(quantization.CalibrationDataReader):  # type: ignore[misc]
            """Read a range at a time, or the calibrator would keep every image's activations."""

            def __len__(self) -> int:
                return len(calibration)

            def set_range(self, start_index: int, end_index: int) -> None:
                self._indices = iter(range(start_index, end_index))

            def get_next(self) -> dict[str, Floats] | None:
                index = next(self._indices, None)
                if index is None:
                    return None
                advance(1)
                return {INPUT_NAME: calibration.batch(index)}

        with _quiet_quantiser():
            quantization.quantize_static(
                source,
                target,
                Reader(),
                quant_format=quantization.QuantFormat.QDQ,
                op_types_to_quantize=_WEIGHTED,
                nodes_to_exclude=[node.name for node in stem_nodes(proto.graph)],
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
