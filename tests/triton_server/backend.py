"""Stands in for Triton's ONNX Runtime backend, which PyTriton's server lacks. Triton imports it."""

import json
import time
from pathlib import Path

import numpy as np
import onnxruntime
import triton_python_backend_utils as triton

TYPES = {"tensor(float)": "TYPE_FP32", "tensor(uint8)": "TYPE_UINT8"}


def check(tensors, stated, batches):
    """Refuse what the real backend refuses: a name, type or shape that the graph does not have."""
    (tensor,) = (each for each in tensors if each.name == stated["name"])
    found = [side if isinstance(side, int) else -1 for side in tensor.shape]
    if batches != (found[0] == -1):  # the real one turns batching on wherever it can
        raise ValueError(f"max_batch_size does not suit the shape {found}")
    wanted = [-1] * batches + stated["dims"]
    fits = all(side in (-1, other) for side, other in zip(found, wanted, strict=True))
    if not fits or TYPES[tensor.type] != stated["data_type"]:
        raise ValueError(f"{stated} does not suit {tensor}")


class TritonPythonModel:
    def initialize(self, arguments):
        config = json.loads(arguments["model_config"])
        file = Path(arguments["model_repository"], arguments["model_version"], "model.onnx")
        self.session = onnxruntime.InferenceSession(file)
        check(self.session.get_inputs(), config["input"][0], config["max_batch_size"] > 0)
        for stated in config["output"]:
            check(self.session.get_outputs(), stated, config["max_batch_size"] > 0)
        self.names = [stated["name"] for stated in config["output"]]

    def execute(self, requests):
        time.sleep(0.05)  # so that requests queue up, as they do behind a real network
        parts = [triton.get_input_tensor_by_name(each, "images").as_numpy() for each in requests]
        outputs = self.session.run(self.names, {"images": np.concatenate(parts)})
        ends = np.cumsum([len(part) for part in parts])
        each = zip(*(np.split(output, ends[:-1]) for output in outputs), strict=True)
        return [triton.InferenceResponse(list(map(triton.Tensor, self.names, own))) for own in each]
