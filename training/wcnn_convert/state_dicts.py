"""Reading a ResNet from a torchvision-style state dict, in the wrappings that people save."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from wcnn.errors import WcnnError
from wcnn.io.file_kinds import DESCRIPTIONS, file_kind
from wcnn.nn.models import build_model
from wcnn.nn.network import Network
from wcnn.spec import parse_name

BACKBONES = ("resnet18", "resnet34", "resnet50")
SUPPORTED = "wcnn-convert takes the standard ResNet-18, 34 and 50"

_LANDMARK = "layer1.0.conv1.weight"
_CONTAINERS = ("state_dict", "model_state_dict", "model", "net")


def read_state_dict(path: Path) -> dict[str, Tensor]:
    kind = file_kind(path)
    if kind not in ("checkpoint", "pickle"):
        raise WcnnError(
            f"{path}: is {DESCRIPTIONS[kind]}; give a state dict as safetensors or .pth"
        )
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            stored = (
                safetensors.torch.load(file.read())
                if kind == "checkpoint"
                else torch.load(file, map_location="cpu", weights_only=True)
            )
    except Exception as error:  # a damaged archive fails in many ways
        raise WcnnError(
            f"{path}: is damaged, or holds Python objects, which are never loaded since they can "
            f"run code ({type(error).__name__}); save it with torch.save(model.state_dict(), FILE)"
        ) from error
    if isinstance(stored, Mapping):
        stored = next(
            (stored[k] for k in _CONTAINERS if isinstance(stored.get(k), Mapping)), stored
        )
    items = stored.items() if isinstance(stored, Mapping) else ()
    return {str(name): value for name, value in items if isinstance(value, Tensor)}


def resnet_from(weights: dict[str, Tensor], source: object) -> Network:
    """The stock network that ``weights`` fit exactly, in single precision."""
    prefixes = [name.removesuffix(_LANDMARK) for name in weights if name.endswith(_LANDMARK)]
    if len(prefixes) != 1:
        found = "several networks" if prefixes else "no ResNet with torchvision's parameter names"
        raise WcnnError(f"{source}: holds {found}; {SUPPORTED}, one to a file")
    # A last layer behind dropout is named fc.1.
    named = {
        re.sub(r"^fc\.1\.", "fc.", name.removeprefix(prefixes[0])): tensor
        for name, tensor in weights.items()
        if name.startswith(prefixes[0]) and not name.endswith("num_batches_tracked")
    }
    if "fc.weight" not in named or named["fc.weight"].ndim != 2:
        raise WcnnError(f"{source}: has no single last layer named fc; {SUPPORTED}")
    if len(named["fc.weight"]) < 2:
        raise WcnnError(f"{source}: has a single output; wcnn needs one for each class")
    backbone = "resnet34" if "layer1.2.conv1.weight" in named else "resnet18"
    backbone = "resnet50" if "layer1.0.conv3.weight" in named else backbone
    model = build_model(parse_name(backbone, len(named["fc.weight"])))
    shapes = {k: v.shape for k, v in model.state_dict().items() if v.is_floating_point()}
    odd = {name for name, _ in shapes.items() ^ {k: v.shape for k, v in named.items()}.items()}
    if odd:
        raise WcnnError(
            f"{source}: differs from {backbone} in {', '.join(sorted(odd)[:3])}; {SUPPORTED}"
        )
    if not all(tensor.isfinite().all() for tensor in named.values()):
        raise WcnnError(f"{source}: has weights that are not finite; use an earlier checkpoint")
    model.load_state_dict(named, strict=False)
    return model.eval()
