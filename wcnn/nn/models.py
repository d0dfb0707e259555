"""From a name or a spec to a network."""

from torch import nn

from wcnn.errors import WcnnError
from wcnn.nn.alexnet import AlexNet
from wcnn.nn.network import Network
from wcnn.nn.resnet import ResNet
from wcnn.spec import ColourMix, ModelSpec, parse_name

_WRAPPERS = ("OptimizedModule", "DistributedDataParallel", "DataParallel")


def build_model(spec: ModelSpec) -> Network:
    return AlexNet(spec) if spec.backbone == "alexnet" else ResNet(spec)


def unwrapped(model: nn.Module) -> Network:
    """The network inside the wrappers of ``torch.compile`` and DistributedDataParallel."""
    while not isinstance(model, Network):
        children = list(model.children())
        if len(children) != 1 or type(model).__name__ not in _WRAPPERS:
            raise WcnnError(f"a {type(model).__name__} is not a model from wcnn.create_model")
        model = children[0]
    return model


def create_model(
    name: str, num_classes: int = 1000, *, blur_size: int = 3, colour_mix: ColourMix = "shared"
) -> Network:
    """A freshly initialised ``torch.nn.Module`` from normalised N×3×H×W images to logits.

    Args:
        name: One of ``list_models()``, such as ``"resnet18-cwcnn"``.
        num_classes: The number of logits.
        blur_size: The side of the low-pass filter, from 1 to 7, in models with blur.
        colour_mix: ``"per-channel"`` gives each Gabor channel its own luminance weights.
    """
    return build_model(parse_name(name, num_classes, blur_size=blur_size, colour_mix=colour_mix))
