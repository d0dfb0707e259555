"""Distillation: the teacher, the students, their loss, and their batches of shifted pairs.

A student learns the teacher's mean output over two shifted views, and to agree on both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import Dataset

from wcnn.card import Preprocessing
from wcnn.data.class_names import read_class_names
from wcnn.data.transforms import RESAMPLING, decode_for, uncropped_size
from wcnn.errors import BadImageError, WcnnError, error_context, warn
from wcnn.nn.checkpoint import TRAINING_PREFIX, Checkpoint
from wcnn.nn.models import build_model
from wcnn.nn.network import Network
from wcnn.nn.resnet import ResNet
from wcnn.nn.transfer import transfer
from wcnn.pretrained.hub import IMAGENET_CLASSES
from wcnn.pretrained.source import load_source
from wcnn.types import Pixels
from wcnn_convert.held_out import CONVERTED
from wcnn_convert.options import ConvertedStem, ConvertOptions
from wcnn_runtime.metrics.perturbations import default_max_shift
from wcnn_training import optimisers
from wcnn_training.precision import MixedPrecision

_RELATIVE_LR = 5e-4  # of each tensor's RMS, since pretrained tensors differ greatly in scale
_BLUR_LR = 0.01
_EARLY_LAYERS = ("gabor.", "conv1.", "bn1.", "layer1.")
_FROZEN_LAYERS = ("fc.", "gabor.block.mix")
# A new stem leaves much to repair, close to the input.
_EARLY_LR_SCALE = {"cnn": 1, "cwcnn": 6}
_MIDDLE_STAGE_WEIGHT = {"cnn": 0, "cwcnn": 0.3}
_FEATURE_CONSISTENCY = 3.0
_LOGIT_CONSISTENCY = 10.0

_CROP_SIDE = 128  # the losses are dense, so this teaches nearly as much as a whole input does
_LOG_ZOOM = (-0.25, 0.35)
_MAX_BAD_IN_A_ROW = 200
_CACHED_PIXELS = 2**26


def load_resnet(options: ConvertOptions) -> Network:
    """Load the teacher, a stock ResNet, and apply the flags that override its card."""
    source = str(options.source)

    def accept(name: str) -> None:
        # Some variants, such as resnetblur18, have a stock network's weights but compute otherwise.
        if name not in ("resnet18", "resnet34", "resnet50"):
            raise WcnnError(
                f"{source}: is a {name}; wcnn-convert takes the standard ResNet-18, 34 and 50"
            )

    loaded = load_source(source, None, options.weights_key, accept, as_is=True)
    model, has_preprocessing, has_classes = loaded
    given = {name: getattr(options, name) for name in ("crop_fraction", "mean", "std", "depth")}
    given["size"] = options.input_size
    classes = read_class_names(options.labels) if options.labels else model.card.classes
    with error_context(f"{source} with {options.labels}" if options.labels else source):
        fields = msgspec.structs.asdict(model.card.preprocessing)
        chosen = Preprocessing(**fields | {k: v for k, v in given.items() if v is not None})
        model.card = msgspec.structs.replace(model.card, classes=classes, preprocessing=chosen)
    if not (has_classes or options.labels):
        is_imagenet = len(classes) == IMAGENET_CLASSES
        names = "ImageNet's WordNet ids" if is_imagenet else f"the numbers 0 to {len(classes) - 1}"
        warn(f"The source stores no class names. Taking {names}; --labels gives others.")
        if len(classes) > 10 and not is_imagenet:
            warn(
                "Warning: if it was trained on numbered folders through ImageFolder, its outputs "
                "are in the order 0, 1, 10, 11, …, 2; list them so in --labels."
            )
    if not has_preprocessing:
        warn(
            f"{source} does not store its preprocessing. Taking {chosen.size[0]}x{chosen.size[1]} "
            f"px, crop fraction {chosen.crop_fraction}, mean {chosen.mean} and std {chosen.std}; "
            "--input-size, --crop-fraction, --mean and --std change them."
        )
    return model


def convert_architecture(
    source: Network, stem: ConvertedStem, sample: Callable[[], Tensor]
) -> Network:
    """Copy ``source`` with blurred shortcuts. A cwcnn stem is fitted on the ``sample`` images."""
    spec = msgspec.structs.replace(source.spec, stem=stem, downsampling="shortcutblur")
    model = build_model(spec).eval()
    model.card = msgspec.structs.replace(source.card, spec=spec)
    transfer(source, model, sample)
    return model


class Activations(NamedTuple):
    """A ResNet's outputs for a batch of pairs."""

    middle: tuple[Tensor, Tensor]  # after the second and third stages
    features: Tensor
    logits: Tensor  # centred, and without the bias, which no image changes

    @classmethod
    def of(cls, model: Network, views: Tensor, precision: MixedPrecision) -> "Activations":
        assert isinstance(model, ResNet)
        with precision.autocast():
            second = model.layer2(model.layer1(model.stem(views)))
            third = model.layer3(second)
            features = model.layer4(third).float()
        logits = F.linear(features.mean(dim=(2, 3)), model.fc.weight)
        centred = logits - logits.mean(dim=1, keepdim=True)
        return cls((second.float(), third.float()), features, centred)


def _mean_and_half_difference(views: Tensor) -> tuple[Tensor, Tensor]:
    first, second = views.chunk(2)
    return (first + second) / 2, (first - second) / 2


def _relative_mse(error: Tensor, signal: Tensor) -> Tensor:
    return error.square().mean() / (signal.square().mean() + 1e-12)


def loss(student: Activations, teacher: Activations, stem: ConvertedStem) -> Tensor:
    """Sum the errors against the teacher, and the differences between a pair's two views."""
    terms = []
    if weight := _MIDDLE_STAGE_WEIGHT[stem]:
        for output, target in zip(student.middle, teacher.middle, strict=True):
            terms.append(weight * _relative_mse(output - target, target))
    for output, teacher_output, weight in (
        (student.features, teacher.features, _FEATURE_CONSISTENCY),
        (student.logits, teacher.logits, _LOGIT_CONSISTENCY),
    ):
        mean, difference = _mean_and_half_difference(output)
        target, _ = _mean_and_half_difference(teacher_output)
        # The difference is relative to the student's own output, so shrinking that gains nothing.
        terms += [_relative_mse(mean - target, target), weight * _relative_mse(difference, mean)]
    return torch.stack(terms).sum()


class Student:
    """A network with its optimiser. It stays in evaluation mode, as batches are tiny."""

    def __init__(
        self, name: str, model: Network, stem: ConvertedStem, precision: MixedPrecision
    ) -> None:
        self.model = model.eval()
        self._stem = stem
        self._precision = precision
        self._weights_prefix = "" if name == CONVERTED else f"{TRAINING_PREFIX}weights/{name}/"
        self._adam_prefix = f"{TRAINING_PREFIX}adam/{name}/"
        groups = []
        for key, parameter in model.named_parameters():
            parameter.requires_grad = not key.startswith(_FROZEN_LAYERS)
            if parameter.requires_grad:
                groups.append({"params": [parameter], "lr_scale": self._peak_lr(key, parameter)})
        self._optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def _peak_lr(self, name: str, parameter: Tensor) -> float:
        if name.endswith(".spread"):
            return _BLUR_LR
        scale = _EARLY_LR_SCALE[self._stem] if name.startswith(_EARLY_LAYERS) else 1
        return scale * _RELATIVE_LR * float(parameter.detach().square().mean().sqrt())

    def step(self, views: Tensor, teacher: Activations, lr_scale: float) -> Tensor:
        """Take a step at ``lr_scale`` times the peak learning rates, and return the loss."""
        optimisers.set_learning_rate(self._optimiser, lr_scale)
        value = loss(Activations.of(self.model, views, self._precision), teacher, self._stem)
        self._optimiser.zero_grad()
        self._precision.scaler.scale(value).backward()
        self._precision.update(self._optimiser)
        return value.detach()

    def tensors(self) -> dict[str, Tensor]:
        weights = self.model.state_dict(prefix=self._weights_prefix)
        return weights | optimisers.save_state(self._optimiser, self.model, self._adam_prefix)

    def restore(self, last: Checkpoint) -> None:
        weights = optimisers.under_prefix(self._weights_prefix, last.tensors)
        replace(last, card=self.model.card, tensors=weights).restore(self.model)
        optimisers.load_state(self._optimiser, self.model, self._adam_prefix, last.tensors)


class Pairs(NamedTuple):
    views: Tensor  # 2N×H×W×3 bytes: all first views, then all second
    damaged: dict[Path, str]  # the images that were skipped, and why


@dataclass(frozen=True)
class PairReader(Dataset[Pairs | BadImageError]):
    """Maps a step's number to its batch, which depends on nothing else but the seed."""

    paths: list[Path]
    preprocessing: Preprocessing
    pairs: int
    seed: int
    _cache: dict[Path, Image.Image] = field(default_factory=dict)

    def __getitem__(self, index: int) -> Pairs | BadImageError:
        rng = np.random.default_rng([self.seed, index])
        pairs: list[Pixels] = []
        damaged = {}
        misses = 0
        while len(pairs) < self.pairs:
            path = self.paths[rng.integers(len(self.paths))]
            try:
                pairs.append(self._two_views(self._decode(path), rng))
                misses = 0
            except BadImageError as error:
                damaged[path] = str(error)
                misses += 1
                if misses == _MAX_BAD_IN_A_ROW:
                    # Returned, because raising it in a worker would bury it in a traceback.
                    return BadImageError(f"{error}; hardly any of the images can be read")
        pixels = np.concatenate(np.stack(pairs, axis=1))
        return Pairs(torch.from_numpy(pixels), damaged)

    def _decode(self, path: Path) -> Image.Image:
        """Return a reduced copy, cached: decoding a photo takes longer than training on it."""
        if path in self._cache:
            return self._cache[path]
        zoom = math.exp(-_LOG_ZOOM[0])
        image = decode_for(path, str(path), self.preprocessing, zoom).pixels
        needed = min(uncropped_size(self.preprocessing)) * zoom
        image = image.reduce(max(1, int(min(image.size) / needed)))
        if (len(self._cache) + 1) * image.width * image.height <= _CACHED_PIXELS:
            self._cache[path] = image
        return image

    def _two_views(self, image: Image.Image, rng: np.random.Generator) -> Pixels:
        """Cut two crops, a few whole pixels apart, from a random region."""
        side = min(_CROP_SIDE, *self.preprocessing.size)
        max_shift = default_max_shift(min(self.preprocessing.size))
        # About the scale at which the network sees an image in use.
        share = (side + max_shift) / min(uncropped_size(self.preprocessing))
        extent = min(image.size) * min(1, share * math.exp(rng.uniform(*_LOG_ZOOM)))
        left, top = (rng.uniform(0, length - extent) for length in image.size)
        box = (left, top, left + extent, top + extent)
        resampling = RESAMPLING[self.preprocessing.interpolation]
        region = np.asarray(image.resize((side + max_shift, side + max_shift), resampling, box))
        if rng.random() < 0.5:
            region = region[:, ::-1]
        corners = rng.integers(0, max_shift + 1, (2, 2))
        return np.stack([region[y : y + side, x : x + side] for y, x in corners])
