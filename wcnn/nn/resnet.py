"""ResNet-18, 34 and 50 and their twins, with torchvision's parameter names."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.nn.blur import LearnedBlur, low_pass
from wcnn.nn.network import StemWiring, TorchvisionNamed
from wcnn.nn.preblur import add_preblur
from wcnn.nn.stem import free_layers, gabor_channels
from wcnn.spec import ModelSpec, Pooling


class Conv3x3(nn.Conv2d):
    """``Conv2d(kernel_size=3, padding=1, bias=False)``, faster on the CPU for maps up to 2×2.

    A ResNet fed 32×32 images spends half its time on such maps, where most taps see only
    zeros. Each output position is then a matrix product with the taps that matter.
    """

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride=stride, padding=1, bias=False)

    def forward(self, input: Tensor) -> Tensor:
        height, width = input.shape[-2:]
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
        if is_traced or not input.is_cpu or max(height, width) > 2:
            return super().forward(input)
        pixels = input.permute(0, 2, 3, 1).flatten(1)
        taps = self.weight.permute(0, 2, 3, 1)
        rows, cols = range(0, height, self.stride[0]), range(0, width, self.stride[1])
        positions = [
            F.linear(pixels, taps[:, 1 - r : 1 - r + height, 1 - c : 1 - c + width].flatten(1))
            for r in rows
            for c in cols
        ]
        stacked = torch.stack(positions, dim=1).unflatten(1, (len(rows), len(cols)))
        return stacked.permute(0, 3, 1, 2)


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
            self.shortcut_blur = LearnedBlur(inputs)
            shortcut_stride = 1
        self.downsample: nn.Module = nn.Identity()
        if halves or inputs != outputs:
            self.downsample = nn.Sequential(
                nn.Conv2d(inputs, outputs, 1, shortcut_stride, bias=False), nn.BatchNorm2d(outputs)
            )

    def residual(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def zero_init_last(self) -> None:
        """Start as the shortcut alone. timm's blocks have a method of this name too."""
        nn.init.zeros_(self.get_parameter("bn2.weight" if self.expansion == 1 else "bn3.weight"))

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


class ResNet(TorchvisionNamed):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.conv1, self.bn1, self.relu, self.maxpool = free_layers(spec)
        self.gabor = gabor_channels(spec)

        block, depths = _LAYOUTS[spec.backbone]
        stages = []
        inputs = spec.family.stem.channels
        for stage, depth in enumerate(depths):
            width = 64 * 2**stage
            blocks = []
            for index in range(depth):
                blocks.append(block(inputs, width, stage > 0 and index == 0, spec))
                inputs = width * block.expansion
            stages.append(nn.Sequential(*blocks))
        self.layer1, self.layer2, self.layer3, self.layer4 = stages
        self.avgpool = nn.AdaptiveMaxPool2d(1) if spec.pool == "max" else nn.AdaptiveAvgPool2d(1)
        self.fc = nn.Linear(inputs, spec.num_classes)

        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
        if spec.downsampling == "preblur":
            add_preblur(self)

    def free_layers(self) -> list[nn.Module]:
        return [self.conv1, self.bn1, self.relu, self.maxpool]

    def stem_wiring(self) -> StemWiring:
        makers = r"(conv1|bn1)\."
        if _LAYOUTS[self.spec.backbone][0] is Bottleneck:
            return StemWiring(makers, r"layer1\.0\.(conv1|downsample\.0)\.")
        # Identity shortcuts carry the stem's order through the whole first stage.
        readers = r"(layer1\.\d\.conv1|layer2\.0\.(conv1|downsample\.0))\."
        return StemWiring(makers, readers, r"layer1\.\d\.(conv2|bn2)\.")

    def trunk(self, features: Tensor) -> Tensor:
        features = self.layer4(self.layer3(self.layer2(self.layer1(features))))
        return self.fc(self.avgpool(features).flatten(1))
