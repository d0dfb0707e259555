"""A model repository for NVIDIA Triton Inference Server."""

import re
from pathlib import Path

from wcnn.card import ModelCard
from wcnn.errors import WcnnError
from wcnn.io.writing import check_output, write_atomic
from wcnn.ports import INPUT_NAME, OUTPUT_NAME
from wcnn_export.options import ExportOptions

_CONFIG = """\
# Written by wcnn-export. Send RGB scaled to [0, 1], less {mean}, over {std}.
name: "{name}"
platform: "{platform}"
max_batch_size: {max_batch}
input [
  {{
    name: "{input}"
    data_type: TYPE_FP32
    dims: [ 3, {height}, {width} ]
  }}
]
output [
  {{
    name: "{output}"
    data_type: TYPE_FP32
    dims: [ {classes} ]
    label_filename: "labels.txt"
  }}
]
dynamic_batching {{ }}
"""


class TritonModel:
    """One model's folder. Exporting it again adds a version, if the interface is unchanged."""

    def __init__(
        self, repository: Path, name: str, card: ModelCard, options: ExportOptions
    ) -> None:
        name = re.sub(r"[^A-Za-z0-9._-]", "_", name).lstrip(".") or card.spec.name
        is_onnx = options.engine == "onnx"
        folder, preprocessing = repository / name, card.preprocessing
        config = _CONFIG.format(
            name=name,
            platform="onnxruntime_onnx" if is_onnx else "tensorrt_plan",
            max_batch=options.batch_profile[2],
            input=INPUT_NAME,
            output=OUTPUT_NAME,
            height=preprocessing.size[0],
            width=preprocessing.size[1],
            classes=len(card.classes),
            mean=list(preprocessing.mean),
            std=list(preprocessing.std),
        )
        # A line break inside a name would shift every later label.
        labels = "".join(re.sub(r"[\r\n]", " ", label) + "\n" for label in card.classes)
        self._files = {
            folder / "labels.txt": labels.encode(),
            folder / "config.pbtxt": config.encode(),
        }
        for path, content in self._files.items():
            check_output(path, replaces=("text", "json"))
            if path.exists() and path.read_bytes() != content:
                raise WcnnError(
                    f"{path}: differs from what this model needs; "
                    f"remove {folder}, or give another repository or --out name"
                )
        versions = [int(p.name) for p in folder.glob("*") if re.fullmatch("[0-9]+", p.name)]
        version = str(max(versions, default=0) + 1)
        self.model_path = folder / version / ("model.onnx" if is_onnx else "model.plan")

    def write_config(self) -> None:
        for path, content in self._files.items():
            write_atomic(path, content)
