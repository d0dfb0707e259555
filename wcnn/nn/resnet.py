"""ResNet-18, 34 and 50 and their twins, with torchvision's parameter names."""

import torch
from torch import Tensor, nn

from wcnn.nn.blur import LearnedBlur, low_pass, max_pool
from wcnn.nn.gabor import CMod, RMax
from wcnn.nn.modulus import BatchNorm0
from wcnn.nn.network import Network
from wcnn.nn.small_maps import Conv3x3
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.spec import ModelSpec, Pooling
from wcnn.wavelets.packets import RESNET_PACKETS

_STEM_CHANNELS = 64
_GABOR_CHANNELS = len(RESNET_PACKETS.channel_groups)


class _Block(nn.Module):
    """The shortcut and the downsampling of a residual block."""

    expansion: int

    def __init__(self, inputs: int, width: int, halves: bool, spec: ModelSpec) -> None:
        super().__init__()
        outputs = width * self.expansion
        pooling: Pooling = spec.pooling if halves else "plain"
        self.stride = 2 if halves and pooling == "plain" else 1
        self.blur = low_pass(pooling, width, spec.blur_size)
        self.shortcut_blur = low_pass(pooling, inputs, spec.blur_size)
        shortcut_stride = self.stride
        if halves and spec.downsampling == "shortcutblur":
            self.shortcut_blur, shortcut_stride = LearnedBlur(inputs), 1
        self.downsample: nn.Module = nn.Identity()
        if halves or inputs != outputs:
            self.downsample = nn.Sequential(
                nn.Conv2d(inputs, outputs, 1, shortcut_stride, bias=False), nn.BatchNorm2d(outputs)
            )

    def residual(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        total = self.residual(features)
        total += self.downsample(self.shortcut_blur(features))
        return torch.relu_(total)


class BasicBlock(_Block):
    expansion = 1

    def __init__(self, inputs: int, width: int, halves: bool, spec: ModelSpec) -> None:
        super().__init__(inputs, width, halves, spec)
        self.conv1 = Conv3x3(inputs, width, self.stride)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = Conv3x3(width, width)
        self.bn2 = nn.BatchNorm2d(width)

    def residual(self, features: Tensor) -> Tensor:
        features = self.blur(torch.relu_(self.bn1(self.conv1(features))))
        return self.bn2(self.conv2(features))


class Bottleneck(_Block):
    expansion = 4

    def __init__(self, inputs: int, width: int, halves: bool, spec: ModelSpec) -> None:
        super().__init__(inputs, width, halves, spec)
        self.conv1 = nn.Conv2d(inputs, width, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = Conv3x3(width, width, self.stride)
        self.bn2 = nn.BatchNorm2d(width)
        self.conv3 = nn.Conv2d(width, width * self.expansion, 1, bias=False)
        self.bn3 = nn.BatchNorm2d(width * self.expansion)

    def residual(self, features: Tensor) -> Tensor:
        features = torch.relu_(self.bn1(self.conv1(features)))
        features = self.blur(torch.relu_(self.bn2(self.conv2(features))))
        return self.bn3(self.conv3(features))


_LAYOUTS: dict[str, tuple[type[_Block], tuple[int, int, int, int]]] = {
    "resnet18": (BasicBlock, (2, 2, 2, 2)),
    "resnet34": (BasicBlock, (3, 4, 6, 3)),
    "resnet50": (Bottleneck, (3, 4, 6, 3)),
}


class ResNet(Network):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        free = _STEM_CHANNELS if spec.stem == "cnn" else _STEM_CHANNELS - _GABOR_CHANNELS
        self.conv1 = nn.Conv2d(3, free, 7, stride=2, padding=3, bias=False)
        self.bn1 = nn.BatchNorm2d(free)
        self.maxpool = max_pool(spec.pooling, free, spec.blur_size, padding=1)
        self.gabor = _gabor_channels(spec)

        block, depths = _LAYOUTS[spec.backbone]
        stages, inputs = [], _STEM_CHANNELS
        for stage, depth in enumerate(depths):
            width, blocks = 64 << stage, []
            for index in range(depth):
                blocks.append(block(inputs, width, stage > 0 and index == 0, spec))
                inputs = width * block.expansion
            stages.append(nn.Sequential(*blocks))
        self.layer1, self.layer2, self.layer3, self.layer4 = stages
        self.avgpool = nn.AdaptiveAvgPool2d(1)
        self.fc = nn.Linear(inputs, spec.num_classes)

        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")

    def free_channels(self, images: Tensor) -> Tensor:
        return self.maxpool(torch.relu_(self.bn1(self.conv1(images))))

    def trunk(self, features: Tensor) -> Tensor:
        features = self.layer4(self.layer3(self.layer2(self.layer1(features))))
        return self.fc(self.avgpool(features).flatten(1))


def _gabor_channels(spec: ModelSpec) -> CMod | RMax | None:
    if spec.stem == "cnn":
        return None
    analytic = spec.stem == "cwcnn"
    block = WaveletBlock(
        RESNET_PACKETS,
        stride=4 if analytic else 2,
        min_side=1,
        analytic=analytic,
        colour_mix=spec.colour_mix,
    )
    if analytic:
        return CMod(block, BatchNorm0(block.channels))
    pool = max_pool(spec.gabor_pooling, block.channels, spec.blur_size, padding=1)
    return RMax(block, nn.BatchNorm2d(block.channels), pool)
