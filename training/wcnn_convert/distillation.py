"""A student that learns its teacher's mean over two shifted views, and to give both one answer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wcnn.nn.network import Network
from wcnn.nn.resnet import ResNet
from wcnn_convert.options import ConvertedStem

# Adam's step as a share of each tensor's size: pretrained tensors differ greatly in scale.
_RELATIVE_RATE = 5e-4
_BLUR_RATE = 0.01
_STEADY_LOGITS, _STEADY_FEATURES = 10.0, 3.0
_EARLY_LAYERS = ("gabor.", "conv1.", "bn1.", "layer1.")
_TINY = 1e-12


@dataclass(frozen=True)
class Recipe:
    middle_stages: float
    """The weight of following the teacher after the second and third stages."""
    early_rate: float
    """How much faster the stem and the first stage learn."""


# A new stem leaves much to repair, and close to the input.
RECIPES: dict[ConvertedStem, Recipe] = {"cnn": Recipe(0, 1), "cwcnn": Recipe(0.3, 6)}


@dataclass(frozen=True)
class Response:
    """What a network makes of a batch of pairs."""

    middle: tuple[Tensor, Tensor]
    features: Tensor
    logits: Tensor
    """Without the bias and the mean over classes, which no image changes or no answer needs."""

    @classmethod
    def of(cls, model: Network, views: Tensor) -> "Response":
        assert isinstance(model, ResNet)
        second = model.layer2(model.layer1(model.stem(views)))
        third = model.layer3(second)
        features = model.layer4(third)
        logits = F.linear(features.mean(dim=(2, 3)), model.fc.weight)
        return cls((second, third), features, logits - logits.mean(dim=1, keepdim=True))


def _mean_and_half_difference(views: Tensor) -> tuple[Tensor, Tensor]:
    first, second = views.chunk(2)
    return (first + second) / 2, (first - second) / 2


def _relative(error: Tensor, signal: Tensor) -> Tensor:
    return error.square().mean() / (signal.square().mean() + _TINY)


def loss(student: Response, teacher: Response, recipe: Recipe) -> Tensor:
    terms = [
        recipe.middle_stages * _relative(own - target, target)
        for own, target in zip(student.middle, teacher.middle, strict=True)
        if recipe.middle_stages
    ]
    for own, taught, weight in (
        (student.features, teacher.features, _STEADY_FEATURES),
        (student.logits, teacher.logits, _STEADY_LOGITS),
    ):
        mean, wobble = _mean_and_half_difference(own)
        target, _ = _mean_and_half_difference(taught)
        # The wobble is relative to the student's own output, so shrinking that gains nothing.
        terms += [_relative(mean - target, target), weight * _relative(wobble, mean)]
    return torch.stack(terms).sum()


class Student:
    """Stays in evaluation mode: batches of a few pairs would spoil batch norm's statistics."""

    def __init__(self, model: Network, recipe: Recipe) -> None:
        self.model, self._recipe = model.eval(), recipe
        self._learning: dict[str, nn.Parameter] = {}
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(not name.startswith(("fc.", "gabor.block.mix")))
            if parameter.requires_grad:
                self._learning[name] = parameter
        groups = [{"params": [p], "peak": self._peak_rate(n, p)} for n, p in self._learning.items()]
        self._optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def _peak_rate(self, name: str, parameter: Tensor) -> float:
        if name.endswith(".spread"):
            return _BLUR_RATE
        boost = self._recipe.early_rate if name.startswith(_EARLY_LAYERS) else 1
        return boost * _RELATIVE_RATE * float(parameter.detach().square().mean().sqrt())

    def step(self, views: Tensor, teacher: Response, lr_scale: float) -> float:
        """Learn at ``lr_scale`` times the peak rates, and return the loss."""
        for group in self._optimiser.param_groups:
            group["lr"] = lr_scale * group["peak"]
        value = loss(Response.of(self.model, views), teacher, self._recipe)
        self._optimiser.zero_grad()
        value.backward()
        self._optimiser.step()
        return value.item()

    def optimiser_tensors(self) -> dict[str, Tensor]:
        return {
            f"{kind}/{name}": tensor
            for name, parameter in self._learning.items()
            for kind, tensor in self._optimiser.state.get(parameter, {}).items()
        }

    def restore_optimiser(self, tensors: dict[str, Tensor]) -> None:
        for key, stored in tensors.items():
            kind, name = key.split("/")
            parameter = self._learning[name]
            # The fused step needs each moment in its parameter's memory layout.
            blank = parameter.new_empty(()) if kind == "step" else torch.empty_like(parameter)
            self._optimiser.state[parameter][kind] = blank.copy_(stored)
