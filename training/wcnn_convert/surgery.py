"""From a stock ResNet to the network that will learn from it."""

from collections.abc import Callable

import msgspec
from torch import Tensor

from wcnn.nn.models import build_model
from wcnn.nn.network import Network
from wcnn.nn.transfer import transfer
from wcnn_convert.options import ConvertedStem


def converted(source: Network, stem: ConvertedStem, sample: Callable[[], Tensor]) -> Network:
    """``source`` with blurred shortcuts, and in a ℂWCNN a modulus fitted on a sample of images."""
    spec = msgspec.structs.replace(source.spec, stem=stem, downsampling="shortcutblur")
    model = build_model(spec).eval()
    model.card = msgspec.structs.replace(source.card, spec=spec)
    transfer(source, model, sample)
    return model
