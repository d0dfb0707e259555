"""A model repository for NVIDIA Triton Inference Server."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

from wcnn.card import INPUT_NAME, OUTPUT_NAME, UNKNOWN_OUTPUT, ModelCard
from wcnn.data.transforms import uncropped_size
from wcnn.errors import WcnnError
from wcnn.io.writing import check_output, write_atomic
from wcnn.progress import log
from wcnn_export.graph import with_export_info
from wcnn_export.options import ExportOptions
from wcnn_export.targets.protocol import Artifact

_CONFIG = """\
# Written by wcnn-export. Send RGB {levels}.
name: "{name}"
platform: "{platform}"
max_batch_size: {max_batch}
input [
  {{
    name: "{input}"
    data_type: {type}
    dims: [ {batch}{shape} ]
  }}
]
output [
  {{
    name: "{output}"
    data_type: TYPE_FP32
    dims: [ {batch}{classes} ]
    label_filename: "labels.txt"
  }}{unknown}
]
"""
_UNKNOWN = """,
  {{
    name: "{name}"
    data_type: TYPE_FP32
    dims: [ {batch}1 ]
  }}"""
_BATCHING = "dynamic_batching { }\n"
# Without a group, Triton takes every GPU that it finds.
_ON_CPU = "instance_group [ { kind: KIND_CPU } ]\n"
_EXPLANATION = """\
# Sizes are [height, width]. Resize with antialiasing to cover resize_to, or without keep_shape to
# just that. Cut centre_crop, grown by margin, and mirror where the picture ends. See client.py.
"""
# Each version has thresholds of its own, which change no request.
_THRESHOLDS = re.compile(rb'(?m)^parameters { key: "wcnn.(unsure_below|unknown_above)".*\n')


def _parameters(card: ModelCard) -> str:
    """Write the preprocessing as parameters, which the server passes on to its clients."""
    preprocessing = card.preprocessing
    values = {
        "colours": "RGB, upright by EXIF, transparency over white",
        "resize_to": uncropped_size(preprocessing),
        "keep_shape": not preprocessing.whole_frame,
        "interpolation": preprocessing.interpolation,
        "centre_crop": preprocessing.crop_size,
        "margin": preprocessing.margin,
        "mean": preprocessing.mean,
        "std": preprocessing.std,
        "depth": preprocessing.depth,
        "scores": card.scores,
    }
    explanation = _EXPLANATION
    if card.frame:
        values = {"colours": values["colours"], "frame": card.frame, "scores": card.scores}
        explanation = "# Send whole frames of this [height, width]. The model resizes them.\n"
    if card.unsure:
        values["unsure_below"] = card.unsure.lead
    if card.unknown:
        values["unknown_above"] = card.unknown.threshold
    texts = {key: v if isinstance(v, str) else json.dumps(v) for key, v in values.items()}
    return explanation + "".join(
        f'parameters {{ key: "wcnn.{key}" value {{ string_value: {json.dumps(text)} }} }}\n'
        for key, text in texts.items()
    )


class TritonModel:
    """One model's folder. Exporting it again adds a version, if the interface is unchanged.

    The batching and the device follow the newest version, which is the one that Triton serves.
    """

    def __init__(self, root: Path, name: str, card: ModelCard, options: ExportOptions) -> None:
        name = re.sub(r"[^A-Za-z0-9._-]", "_", name).lstrip(".") or card.spec.name
        self._folder = root / name
        self._remedy = f"remove {self._folder}, or give another repository or --out name"
        self._card = card
        self._options = options
        # A line break inside a name would shift every later label.
        self._labels = "".join(re.sub(r"[\r\n]", " ", label) + "\n" for label in card.classes)
        self._check("labels.txt", [self._labels])
        self._check("config.pbtxt", self._replaceable_configs())
        versions = [int(p.name) for p in self._folder.glob("*") if re.fullmatch("[0-9]+", p.name)]
        if versions and not (self._folder / "config.pbtxt").exists():
            raise WcnnError(
                f"{self._folder}: holds versions, but no config of ours; {self._remedy}"
            )
        version = str(max(versions, default=0) + 1)
        file = "model.onnx" if options.engine == "onnx" else "model.plan"
        self.model_path = self._folder / version / file

    def _config(self, fixed_batch: int, is_for_cpu: bool, has_unknown: bool) -> str:
        """Return the config, short of its parameters. A fixed batch is one more dimension."""
        card = self._card
        mean, std = list(card.preprocessing.mean), list(card.preprocessing.std)
        batch = f"{fixed_batch}, " if fixed_batch else ""
        interface = _CONFIG.format(
            name=self._folder.name,
            platform="onnxruntime_onnx" if self._options.engine == "onnx" else "tensorrt_plan",
            max_batch=0 if fixed_batch else self._options.batch_profile[2],
            batch=batch,
            unknown=_UNKNOWN.format(name=UNKNOWN_OUTPUT, batch=batch) if has_unknown else "",
            input=INPUT_NAME,
            output=OUTPUT_NAME,
            type="TYPE_UINT8" if card.takes_bytes else "TYPE_FP32",
            shape=", ".join(map(str, card.fed_shape)),
            classes=len(card.classes),
            levels="bytes" if card.takes_bytes else f"scaled to [0, 1], less {mean}, over {std}",
        )
        return interface + ("" if fixed_batch else _BATCHING) + (_ON_CPU if is_for_cpu else "")

    def _replaceable_configs(self) -> Iterator[str]:
        """Yield each config of ours whose requests all suit the new version."""
        least, _, most = self._options.batch_profile
        parameters = _parameters(with_export_info(self._card, unsure=None, unknown=None))
        batches = (0, most) if least == most else (0,)
        for form in product(batches, (False, True), {False, bool(self._card.unknown)}):
            yield self._config(*form) + parameters

    def _check(self, name: str, allowed: Iterable[str]) -> None:
        path = self._folder / name
        if not path.is_file():
            check_output(path)
        elif _THRESHOLDS.sub(b"", path.read_bytes()) not in map(str.encode, allowed):
            raise WcnnError(f"{path}: differs from what this model needs; {self._remedy}")

    def write_config(self, artifact: Artifact) -> None:
        write_atomic(self._folder / "labels.txt", self._labels.encode())
        path = self._folder / "config.pbtxt"
        config = self._config(artifact.fixed_batch, artifact.is_for_cpu, bool(self._card.unknown))
        config += _parameters(artifact.card)
        is_changed = path.exists() and path.read_bytes() != config.encode()
        write_atomic(path, config.encode())
        if is_changed:
            log.info(f"Updated {path} to suit the new version.")
        client = self._folder / "client.py"
        ours = Path(__file__).with_name("triton_client.py").read_bytes()
        if not client.exists():
            write_atomic(client, ours)
        elif client.read_bytes() != ours:  # the user may have edited it
            log.info(f"Kept {client}. For this release's client, delete it and export again.")
