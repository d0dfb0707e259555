"""From a name or a spec to a network."""

import pkgutil

import torch
from msgspec.structs import replace
from torch import nn

from wcnn.errors import WcnnError
from wcnn.nn.network import Network
from wcnn.spec import ColourMix, ModelSpec, parse_name
from wcnn.types import Size

_WRAPPERS = ("OptimizedModule", "DistributedDataParallel", "DataParallel")


def build_model(spec: ModelSpec) -> Network:
    return pkgutil.resolve_name(spec.family.builder)(spec)


def with_input_size(spec: ModelSpec, size: Size) -> ModelSpec:
    """Return ``spec`` with this input size, if its network is built for just one."""
    builder = pkgutil.resolve_name(spec.family.builder)
    return replace(spec, image_size=size) if builder.has_one_size(spec.backbone) else spec


def has_batch_norm(spec: ModelSpec) -> bool:
    with torch.device("meta"):
        return any(isinstance(layer, nn.BatchNorm2d) for layer in build_model(spec).modules())


def patch_size(spec: ModelSpec) -> Size:
    with torch.device("meta"):
        return build_model(replace(spec, image_size=None)).patch_size


def check_sees_edges(spec: ModelSpec, size: Size) -> None:
    """Refuse a size whose last rows or columns would fill no patch, and so reach no weight."""
    patch = patch_size(spec)
    if any(side % step for side, step in zip(size, patch, strict=True)):
        whole = (side + -side % step for side, step in zip(size, patch, strict=True))
        raise WcnnError(
            f"{spec.name} cuts patches of {patch[0]}x{patch[1]} px, so at {size[0]}x{size[1]} it "
            f"would miss the last pixels; take a multiple, such as {'x'.join(map(str, whole))}"
        )


def unwrap(model: nn.Module, remedy: str = "") -> Network:
    """Return the network inside the wrappers of ``torch.compile`` and DistributedDataParallel."""
    while not isinstance(model, Network):
        if type(model).__name__ not in _WRAPPERS:
            raise WcnnError(
                f"a {type(model).__name__} is not a model from wcnn.create_model or wcnn.load"
                + remedy
            )
        model = next(model.children())
    return model


def create_model(
    name: str, num_classes: int = 1000, *, blur_size: int = 3, colour_mix: ColourMix = "shared"
) -> Network:
    """Create a new ``torch.nn.Module`` from normalised N×3×H×W images to N×classes logits.

    It also has ``spec``, ``card``, ``stem``, and ``penalty()``, a scalar to add to the loss.

    Args:
        name: One of ``list_models()``, such as ``"resnet18-cwcnn"``, or a timm name such as
            ``"densenet121"``, with ``-cwcnn`` for its twin.
        num_classes: The number of logits.
        blur_size: The side of the low-pass filter, from 1 to 7, in models with blur.
        colour_mix: ``"per-channel"`` gives each Gabor channel its own luminance weights.

    Raises:
        WcnnError: For an unknown name, or an argument that is out of range or idle in this model.

    Example:
        >>> model = wcnn.create_model("resnet18-cwcnn", num_classes=5)
        >>> images = torch.randn(2, 3, 64, 64)
        >>> model(images).shape, model.stem(images).shape
        (torch.Size([2, 5]), torch.Size([2, 64, 16, 16]))
    """
    return build_model(parse_name(name, num_classes, blur_size=blur_size, colour_mix=colour_mix))
