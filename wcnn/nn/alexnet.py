"""AlexNet and its twins, with torchvision's parameter names."""

from torch import Tensor, nn

from wcnn.nn.blur import low_pass, max_pool
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.modulus import Bias
from wcnn.nn.network import Network
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.spec import ModelSpec, Pooling
from wcnn.wavelets.packets import ALEXNET_PACKETS

_STEM_CHANNELS = 64
_GABOR_CHANNELS = len(ALEXNET_PACKETS.channel_groups)
_STEM_LAYERS = 3
# The pixels that one output needs: 11 taps less the padding, and two more steps of 4 once pooled.
_CONV_FIELD = 7
_POOLED_FIELD = 15


class AlexNet(Network):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        free = _STEM_CHANNELS if spec.stem == "cnn" else _STEM_CHANNELS - _GABOR_CHANNELS
        self.features = nn.Sequential(
            nn.Conv2d(3, free, 11, stride=_first_stride(spec.pooling), padding=2),
            nn.ReLU(inplace=True),
            _first_pool(spec.pooling, free, spec.blur_size),
            nn.Conv2d(_STEM_CHANNELS, 192, 5, padding=2),
            nn.ReLU(inplace=True),
            max_pool(spec.pooling, 192, spec.blur_size, padding=0),
            nn.Conv2d(192, 384, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(384, 256, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(256, 256, 3, padding=1),
            nn.ReLU(inplace=True),
            max_pool(spec.pooling, 256, spec.blur_size, padding=0),
        )
        self.gabor = _gabor_channels(spec)
        self.avgpool = nn.AdaptiveAvgPool2d(6)
        self.classifier = nn.Sequential(
            nn.Dropout(),
            nn.Linear(256 * 6 * 6, 4096),
            nn.ReLU(inplace=True),
            nn.Dropout(),
            nn.Linear(4096, 4096),
            nn.ReLU(inplace=True),
            nn.Linear(4096, spec.num_classes),
        )

    def free_channels(self, images: Tensor) -> Tensor:
        for layer in list(self.features)[:_STEM_LAYERS]:
            images = layer(images)
        return images

    def trunk(self, features: Tensor) -> Tensor:
        for layer in list(self.features)[_STEM_LAYERS:]:
            features = layer(features)
        return self.classifier(self.avgpool(features).flatten(1))


def _first_stride(pooling: Pooling) -> int:
    return 4 if pooling == "plain" else 2


def _first_pool(pooling: Pooling, channels: int, blur_size: int) -> nn.Module:
    """The max pool, after the blur that takes over half of the first layer's stride."""
    return nn.Sequential(
        low_pass(pooling, channels, blur_size), max_pool(pooling, channels, blur_size, padding=0)
    )


def _gabor_channels(spec: ModelSpec) -> CMod | RMax | None:
    if spec.stem == "cnn":
        return None
    analytic = spec.stem == "cwcnn"
    block = WaveletBlock(
        ALEXNET_PACKETS,
        stride=8 if analytic else _first_stride(spec.gabor_pooling),
        min_side=_POOLED_FIELD if analytic else _CONV_FIELD,
        analytic=analytic,
        colour_mix=spec.colour_mix,
    )
    if analytic:
        return CMod(block, Bias(block.channels))
    pool = _first_pool(spec.gabor_pooling, block.channels, spec.blur_size)
    return RMax(block, Bias(block.channels), pool)
