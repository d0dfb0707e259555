"""Reading a network from a state dict."""

import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from msgspec.structs import replace
from torch import Tensor

from wcnn.errors import WcnnError, brief
from wcnn.io.reading import DESCRIPTIONS, file_kind
from wcnn.nn.models import build_model, with_input_size
from wcnn.nn.network import Network
from wcnn.nn.timm_network import TimmNetwork
from wcnn.spec import parse_name
from wcnn.types import Size

_RESNET_KEY = "layer1.0.conv1.weight"
# What batch norm, profilers, weight averaging and loss modules leave among the weights.
_NOT_A_WEIGHT = re.compile(
    r"(.*\.)?(num_batches_tracked|total_ops|total_params|n_averaged)|(criterion|loss\w*)\..*"
)


def detect_resnet(weights: dict[str, Tensor], source: object) -> str:
    """Return the name of the ResNet that these weights belong to."""
    found = [name.removesuffix(_RESNET_KEY) for name in weights if name.endswith(_RESNET_KEY)]
    if len(found) != 1:
        what = "several networks" if found else "no ResNet with torchvision's parameter names"
        raise WcnnError(f"{source}: holds {what}; for another kind, use wcnn-train with --model")
    if f"{found[0]}layer1.0.conv3.weight" in weights:
        return "resnet50"
    return "resnet34" if f"{found[0]}layer1.2.conv1.weight" in weights else "resnet18"


def network_from(
    weights: dict[str, Tensor],
    backbone: str,
    source: object,
    size: Size | None = None,
    weights_size: Size | None = None,
    *,
    needs_head: bool = False,
) -> Network:
    """Build the stock network and load ``weights``, which must fit it exactly."""
    spec = parse_name(backbone)
    spec = with_input_size(spec, size) if size else spec
    with torch.device("meta"):
        outline = build_model(spec)
    is_timm = isinstance(outline, TimmNetwork)
    prefix = "net." if is_timm else ""
    head = outline.head_names()[0].removeprefix(prefix)
    weights = _unwrap(weights, [name.removeprefix(prefix) for name in outline.state_dict()], head)
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise WcnnError(f"{source}: has weights that are not finite; use an earlier checkpoint")
    if is_timm and head not in weights:  # self-supervised weights have no head
        if needs_head:
            raise WcnnError(f"{source}: has no last layer; train one with wcnn-train")
        blank = build_model(replace(spec, num_classes=2))
        weights |= {n.removeprefix(prefix): blank.get_parameter(n) for n in blank.head_names()}
    if head not in weights or weights[head].ndim < 2:
        raise WcnnError(f"{source}: has no single last layer named {head.rpartition('.')[0]}")
    if len(weights[head]) < 2:
        raise WcnnError(f"{source}: has a single output; wcnn needs one for each class")
    spec = replace(spec, num_classes=len(weights[head]))
    if is_timm:
        try:
            return TimmNetwork(spec, weights, weights_size).eval()
        except (RuntimeError, KeyError) as error:
            raise WcnnError(f"{source}: is no {backbone} ({brief(error, 200)})") from error
    model = build_model(spec)
    expected = {(k, v.shape) for k, v in model.state_dict().items() if v.is_floating_point()}
    found = {(k, v.shape) for k, v in weights.items()}
    if mismatched := sorted({name for name, _ in expected ^ found}):
        raise WcnnError(f"{source}: differs from {backbone} in {', '.join(mismatched[:3])}")
    model.load_state_dict(weights, strict=False)
    return model.eval()


def _unwrap(weights: dict[str, Tensor], wanted: list[str], head: str) -> dict[str, Tensor]:
    """Strip the prefix that a wrapper, such as DistributedDataParallel, gave every name."""
    ends = wanted[:20]
    votes = Counter(key.removesuffix(end) for end in ends for key in weights if key.endswith(end))
    prefix = min(votes, key=lambda each: (-votes[each], len(each)), default="")
    named = {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}
    # A last layer in a Sequential, perhaps behind dropout, is named fc.0 or fc.1.
    layer = head.rpartition(".")[0]
    places = {m[0] for name in named if (m := re.match(rf"{re.escape(layer)}\.(\d+\.)+", name))}
    if len(places) == 1:
        (place,) = places
        named = {re.sub(f"^{re.escape(place)}", f"{layer}.", k): v for k, v in named.items()}
    return named


class _Stub:
    """Stands in for each class and function that a checkpoint names, and does nothing."""

    def __init__(self, *_arguments: object) -> None: ...
    def __setstate__(self, _state: object) -> None: ...


def read_state_dict(path: Path, key: str | None = None) -> dict[str, Tensor]:
    """Return a file's weights: those under ``key``, or else its only ones."""
    stored = _load(path)
    entries = stored if isinstance(stored, Mapping) else {}
    inner = {str(name): each for name, each in entries.items() if _tensors_in(each)}
    if key is not None and key not in inner:
        raise WcnnError(f"{path}: has no weights under {key!r}; it has {list(inner) or 'no keys'}")
    # Scores and counters are tensors too, but only a network has matrices.
    networks = [k for k in inner if any(t.ndim > 1 for t in _tensors_in(inner[k]).values())]
    if key is None and len(networks) > 1:  # after a short run, averaged weights may be far worse
        raise WcnnError(f"{path}: holds weights under {networks}; choose with --weights-key")
    key = key or next(iter(networks), None)
    weights = _tensors_in(stored if key is None else inner[key])
    if not weights and any(isinstance(each, _Stub) for each in (stored, *entries.values())):
        raise _unreadable(path, "no state dict")
    return weights


def _tensors_in(stored: object) -> dict[str, Tensor]:
    items = stored.items() if isinstance(stored, Mapping) else ()
    return {
        str(k): v for k, v in items if isinstance(v, Tensor) and not _NOT_A_WEIGHT.fullmatch(str(k))
    }


def _load(path: Path) -> object:
    kind = file_kind(path)
    if kind not in ("checkpoint", "pickle"):
        raise WcnnError(
            f"{path}: is {DESCRIPTIONS[kind]}; give a state dict as safetensors or .pth"
        )
    try:
        if kind == "checkpoint":
            return safetensors.torch.load_file(path)
        is_zip = zipfile.is_zipfile(path)
        named = torch.serialization.get_unsafe_globals_in_checkpoint(path) if is_zip else []
        with (
            torch.serialization.safe_globals([(_Stub, name) for name in named]),
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
        ):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise _unreadable(path, type(error).__name__) from error


def _unreadable(path: Path, cause: str) -> WcnnError:
    return WcnnError(
        f"{path}: is damaged, or holds Python objects, which are never loaded since they can "
        f"run code ({cause}); save it with torch.save(model.state_dict(), FILE)"
    )
