"""Reading a network from a state dict."""

import re
from collections import Counter

import torch
from msgspec.structs import replace
from torch import Tensor

from wcnn.errors import WcnnError, brief
from wcnn.nn.models import build_model, built_for
from wcnn.nn.network import Network
from wcnn.nn.timm_network import TimmNetwork
from wcnn.options import Size
from wcnn.spec import parse_name

_LANDMARK = "layer1.0.conv1.weight"


def resnet_in(weights: dict[str, Tensor], source: object) -> str:
    """The backbone of weights that come without a name."""
    found = [name.removesuffix(_LANDMARK) for name in weights if name.endswith(_LANDMARK)]
    if len(found) != 1:
        what = "several networks" if found else "no ResNet with torchvision's parameter names"
        raise WcnnError(f"{source}: holds {what}; for another kind, use wcnn-train with --model")
    if f"{found[0]}layer1.0.conv3.weight" in weights:
        return "resnet50"
    return "resnet34" if f"{found[0]}layer1.2.conv1.weight" in weights else "resnet18"


def network_from(
    weights: dict[str, Tensor], backbone: str, source: object, size: Size | None = None
) -> Network:
    """The stock network that ``weights`` fit exactly, in single precision."""
    spec = parse_name(backbone)
    spec = built_for(spec, size) if size else spec
    with torch.device("meta"):
        outline = build_model(spec)
    own = "net." if isinstance(outline, TimmNetwork) else ""
    head = outline.head_names()[0].removeprefix(own)
    named = _unwrapped(weights, [name.removeprefix(own) for name in outline.state_dict()], head)
    if not all(tensor.isfinite().all() for tensor in named.values()):
        raise WcnnError(f"{source}: has weights that are not finite; use an earlier checkpoint")
    if own and head not in named:  # trained without labels
        blank = build_model(replace(spec, num_classes=2))
        named |= {n.removeprefix(own): blank.get_parameter(n) for n in blank.head_names()}
    if head not in named or named[head].ndim < 2:
        raise WcnnError(f"{source}: has no single last layer named {head.rpartition('.')[0]}")
    if len(named[head]) < 2:
        raise WcnnError(f"{source}: has a single output; wcnn needs one for each class")
    spec = replace(spec, num_classes=len(named[head]))
    if own:
        try:
            return TimmNetwork(spec, named).eval()
        except (RuntimeError, KeyError) as error:
            raise WcnnError(f"{source}: is no {backbone} ({brief(error, 200)})") from error
    model = build_model(spec)
    shapes = {k: v.shape for k, v in model.state_dict().items() if v.is_floating_point()}
    if odd := {name for name, _ in shapes.items() ^ {k: v.shape for k, v in named.items()}.items()}:
        raise WcnnError(f"{source}: differs from {backbone} in {', '.join(sorted(odd)[:3])}")
    model.load_state_dict(named, strict=False)
    return model.eval()


def _unwrapped(weights: dict[str, Tensor], wanted: list[str], head: str) -> dict[str, Tensor]:
    """Without the prefix that a wrapper, such as DistributedDataParallel, gave every name."""
    votes = Counter(
        name.removesuffix(end) for end in wanted[:20] for name in weights if name.endswith(end)
    )
    prefix = min(votes, key=lambda each: (-votes[each], len(each)), default="")
    named = {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}
    # A last layer in a Sequential, perhaps behind dropout, is named fc.0 or fc.1.
    layer = head.rpartition(".")[0]
    places = {m[0] for name in named if (m := re.match(rf"{re.escape(layer)}\.(\d+\.)+", name))}
    if len(places) == 1:
        (place,) = places
        named = {re.sub(f"^{re.escape(place)}", f"{layer}.", k): v for k, v in named.items()}
    return named
