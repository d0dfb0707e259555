"""INT8 through Q/DQ nodes, placed as both ONNX Runtime and TensorRT accept them."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx

from wcnn.card import Preprocessing
from wcnn.console import progress
from wcnn.datasets import find_splits
from wcnn.errors import WcnnError
from wcnn.folders import walk_images
from wcnn.images import load_image
from wcnn.transforms import Floats, preprocess
from wcnn_runtime.engines.tensorrt_engine import INPUT_NAME
from wcnn_runtime.graph_counts import stem_nodes

_CALIBRATION_IMAGES = 512
_BATCH_PIXELS = 2**19
_WEIGHTED = ["Conv", "Gemm"]


class Calibration:
    """A seeded sample of a folder's images. Of a data set's root, only ``train/`` is read."""

    def __init__(self, folder: Path, preprocessing: Preprocessing) -> None:
        splits = find_splits(folder)
        if splits and "train" not in splits:
            raise WcnnError(f"{folder}: has no train/; name the folder to calibrate on")
        self.folder = splits.get("train", folder)
        files = list(walk_images(self.folder))
        if not files:
            raise WcnnError(f"{self.folder}: holds no images to calibrate on")
        order = np.random.default_rng(0).permutation(len(files))[:_CALIBRATION_IMAGES]
        self.files = [files[index] for index in order]
        self._preprocessing = preprocessing

    def batches(self) -> Iterator[Floats]:
        step = max(1, min(32, _BATCH_PIXELS // int(np.prod(self._preprocessing.size))))
        for start in range(0, len(self.files), step):
            images = (load_image(self.folder / file) for file in self.files[start : start + step])
            yield np.stack([preprocess(image, self._preprocessing) for image in images])


def quantise(proto: onnx.ModelProto, calibration: Calibration, scratch: Path) -> onnx.ModelProto:
    """Quantise the inputs and weights of the trunk's layers.

    The stem stays in floating point: rounding its oscillating responses would put back the
    jitter that the modulus takes out.
    """
    from onnxruntime import quantization

    source, target = scratch / "float.onnx", scratch / "int8.onnx"
    source.write_bytes(proto.SerializeToString())
    batches = calibration.batches()
    with progress("Calibrating", len(calibration.files)) as advance:

        class Reader(quantization.CalibrationDataReader):  # type: ignore[misc]
            def get_next(self) -> dict[str, Floats] | None:
                batch = next(batches, None)
                if batch is None:
                    return None
                advance(len(batch))
                return {INPUT_NAME: batch}

        before = logging.root.manager.disable
        logging.disable(logging.WARNING)  # it advises a pre-processing step that folding has done
        try:
            quantization.quantize_static(
                source,
                target,
                Reader(),
                quant_format=quantization.QuantFormat.QDQ,
                op_types_to_quantize=_WEIGHTED,
                nodes_to_exclude=[node.name for node in stem_nodes(proto.graph)],
                per_channel=True,
                activation_type=quantization.QuantType.QInt8,
                weight_type=quantization.QuantType.QInt8,
                # TensorRT wants zero points of 0, float biases, and Q/DQ pairs on weights.
                # It fuses a layer with what follows only if no Q/DQ comes in between.
                extra_options={
                    "ActivationSymmetric": True,
                    "WeightSymmetric": True,
                    "QuantizeBias": False,
                    "AddQDQPairToWeight": True,
                    "OpTypesToExcludeOutputQuantization": _WEIGHTED,
                },
            )
        finally:
            logging.disable(before)
    quantised = onnx.load(target)
    del quantised.opset_import[:]
    quantised.opset_import.extend(proto.opset_import)
    return quantised
