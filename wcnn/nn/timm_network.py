"""Any classifier from timm, and its twins."""

from functools import cached_property
from typing import Any

import timm
import torch
from timm.models import VisionTransformer
from torch import Tensor, nn

from wcnn.errors import BadValueError, WcnnError, brief, error_context
from wcnn.nn.network import Network
from wcnn.nn.preblur import add_preblur
from wcnn.nn.stem import Stem
from wcnn.nn.stock_stem import leading_layers, put_stem, stock_stem, twin_stem_like
from wcnn.spec import ModelSpec
from wcnn.types import Size


def create_trunk(
    spec: ModelSpec, weights: dict[str, Tensor] | None = None, weights_size: Size | None = None
) -> nn.Module:
    """Create timm's stock network. It adapts ``weights`` from other libraries and sizes."""
    # A name from a card must never be one that timm would fetch or open.
    if spec.backbone not in timm.list_models():
        raise BadValueError(f"there is no {spec.backbone!r} in timm {timm.__version__}; upgrade it")
    more: dict[str, Any] = {"img_size": spec.image_size, "num_classes": spec.num_classes}
    if weights is not None:
        given = {"state_dict": weights, "num_classes": spec.num_classes, "custom_load": False}
        if weights_size:  # or timm takes a position embedding's grid to be square
            given["input_size"] = (3, *weights_size)
        more |= {"pretrained": True, "pretrained_cfg_overlay": given | {"label_offset": 0}}
    return timm.create_model(spec.backbone, **more)


def _cut_and_pool(net: Any, spec: ModelSpec) -> None:
    if spec.blocks:
        depth = len(net.blocks) if isinstance(net, VisionTransformer) else 0
        if spec.blocks > depth:
            raise WcnnError(f"{spec.backbone} has {depth} transformer blocks, not {spec.blocks}")
        net.blocks = net.blocks[: spec.blocks]
    if spec.pool:
        weights = net.state_dict()  # since the head is made anew
        net.reset_classifier(spec.num_classes, {"mean": "avg", "max": "max"}[spec.pool])
        net.load_state_dict(weights, strict=False, assign=True)


def head_layers(backbone: str) -> list[str]:
    names = timm.models.get_pretrained_cfg(backbone).classifier
    return [names] if isinstance(names, str) else list(names)


class TimmNetwork(Network):
    def __init__(
        self,
        spec: ModelSpec,
        weights: dict[str, Tensor] | None = None,
        weights_size: Size | None = None,
    ) -> None:
        super().__init__(spec)
        try:
            self.net: Any = create_trunk(spec, weights, weights_size)
            _cut_and_pool(self.net, spec)
        except (AssertionError, TypeError) as error:
            raise WcnnError(f"timm cannot build {spec.backbone} so ({brief(error)})") from error
        if spec.stem != "cnn":
            with error_context(spec.name):
                layers = stock_stem(self.net, self._usual_size)
            put_stem(self.net, layers, twin_stem_like(layers, spec))
            self._stem_layers = list(layers)[:1]
        if spec.downsampling == "preblur":  # no name asks for it, but a stored card may
            add_preblur(self.net)

    @staticmethod
    def has_one_size(backbone: str) -> bool:
        return bool(timm.models.get_pretrained_cfg(backbone).fixed_input_size)

    @property
    def _usual_size(self) -> Size:
        config = timm.models.get_pretrained_cfg(self.spec.backbone)
        return self.spec.image_size or config.input_size[1:]

    @cached_property
    def _stem_layers(self) -> list[str]:
        return list(leading_layers(self.net, self._usual_size))

    @property
    def stem_name(self) -> str:  # type: ignore[override]
        return f"net.{self._stem_layers[-1]}".rstrip(".")

    @property
    def stem(self) -> nn.Module:  # type: ignore[override]
        return Stem(map(self.net.get_submodule, self._stem_layers), None)

    @property
    def patch_size(self) -> Size:
        """The step of its patches: an input's side must be a multiple, or its edge goes unseen.

        It is (1, 1) if the first convolution cuts no patches.
        """
        first = self.net.get_submodule(self._stem_layers[0])
        if not isinstance(first, nn.Conv2d) or first.padding != (0, 0):
            return 1, 1
        (height, width), (rows, cols) = first.kernel_size, first.stride
        return (1, 1) if height % rows or width % cols else (rows, cols)

    def early_parameters(self) -> list[nn.Parameter]:
        if not isinstance(self.net, VisionTransformer):
            return []
        blocks = self.net.blocks[: len(self.net.blocks) // 3]
        tokens = self.net.parameters(recurse=False)
        return [*tokens, *self.net.patch_embed.parameters(), *blocks.parameters()]

    def head_names(self) -> list[str]:
        layers = tuple(f"net.{name}." for name in head_layers(self.spec.backbone))
        return [name for name, _ in self.named_parameters() if name.startswith(layers)]

    def check_input_size(self, size: Size) -> None:
        super().check_input_size(size)
        was_training = self.training
        try:
            with torch.no_grad():
                self.eval()(next(self.parameters()).new_zeros(1, 3, *size))
        except (RuntimeError, AssertionError, ValueError) as error:
            raise WcnnError(
                f"{self.spec.name} does not take {size[0]}x{size[1]} pixels ({brief(error, 160)}); "
                f"its usual size is {self._usual_size[0]}x{self._usual_size[1]}"
            ) from error
        finally:
            self.train(was_training)

    def forward(self, images: Tensor) -> Tensor:
        return self.net(images)
