"""A run's architecture and initial weights, from --model, --pretrained and --init."""

import dataclasses
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from msgspec.structs import replace
from torch import Tensor

from wcnn.card import ModelCard, Preprocessing
from wcnn.errors import WcnnError, error_context, some, warn
from wcnn.io.reading import sha256_of
from wcnn.nn.checkpoint import has_card
from wcnn.nn.models import has_batch_norm
from wcnn.nn.network import Network
from wcnn.nn.transfer import transfer
from wcnn.pretrained.hub import IMAGENET_CLASSES, imagenet_weights, repository_of, split_tag
from wcnn.pretrained.source import load_source, weights_file
from wcnn.progress import log
from wcnn.spec import ModelSpec, parse_name
from wcnn_training.data.batches import Batch, BatchPlan, BatchReader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.options import FOR_STEPS, TrainOptions, as_size
from wcnn_training.recipes import Recipe
from wcnn_training.run.folder import ELSEWHERE
from wcnn_training.run.state import check_same_flags

# Enough positions to tell which channel each wavelet packet resembles.
_SAMPLE_PIXELS = 2**20
_MAX_SAMPLES = 256


@dataclasses.dataclass(frozen=True)
class Initialisation:
    spec: ModelSpec
    pretrained: Network | None = None
    sha256: str | None = None
    is_continued: bool = False
    """Whether it is one of our checkpoints, given in --init."""

    @property
    def recipe(self) -> str | None:
        """The default recipe for such weights."""
        return None if self.pretrained is None else "finetune" if self.is_continued else "fast"

    @property
    def preprocessing(self) -> Preprocessing:
        return self.pretrained.card.preprocessing if self.pretrained else Preprocessing()

    def inherited(self, options: TrainOptions, classes: tuple[str, ...]) -> TrainOptions:
        """Add the flags that a continued checkpoint was trained with, where none is given."""
        if self.pretrained is None or not self.is_continued:
            return options
        card = self.pretrained.card
        flags = _training_flags(card, options, classes)
        if lock := card.phase_lock:
            size = card.preprocessing.size
            is_same_size = as_size(options.image_size or size) == size
            flags |= {"phase_lock": True, "lock_cutoff": lock.cutoff}
            flags["lock_margin"] = lock.margin if is_same_size else None
        kept = {*options.given(TrainOptions), *(FOR_STEPS if options.recipe == "probe" else ())}
        return dataclasses.replace(options, **{k: v for k, v in flags.items() if k not in kept})

    def ordered(self, classes: tuple[str, ...]) -> tuple[str, ...]:
        """Put a continued checkpoint's classes first, in its order: its clients go by index."""
        old = self.pretrained.card.classes if self.pretrained and self.is_continued else ()
        shared = set(old).intersection(classes)
        kept = [name for name in dict.fromkeys(old) if name in shared]
        added = [name for name in classes if name not in shared]
        if moved := [name for name, was in zip(kept, old, strict=False) if name != was]:
            gone = some([name for name in old if name not in shared])
            warn(f"Warning: without images of {gone}, the index of {some(moved)} changes.")
        if kept and added:
            log.info(f"The new classes follow the old, from index {len(kept)}: {some(added)}.")
        return (*kept, *added)

    def has_head_for(self, card: ModelCard, recipe: Recipe) -> bool:
        """Whether its last layer already tells these classes, from the same features."""
        if self.pretrained is None:
            return False
        own, training = self.pretrained.spec, self.pretrained.card.training
        adapts = has_batch_norm(own) and not recipe.freezes_batch_norm
        if training and training.recipe == "probe" and adapts:
            return False  # the first step gives batch norm other statistics
        has_features = (own.blocks, own.pool) == (card.spec.blocks, card.spec.pool)
        return has_features and set(card.classes) <= set(self.pretrained.card.classes)

    def weight_scale(self) -> float:
        """Return the median standard deviation of the pretrained weight tensors, or 0."""
        weights = (p.detach() for p in self.pretrained.parameters()) if self.pretrained else ()
        return median([float(weight.std()) for weight in weights if weight.ndim > 1] or [0.0])

    def apply(self, model: Network, recipe: Recipe, train: BatchReader) -> None:
        if self.pretrained is not None:
            transfer(self.pretrained, model, lambda: _sample(train))
        elif recipe.zero_residuals:
            for module in model.modules():
                getattr(module, "zero_init_last", lambda: None)()


def _training_flags(
    card: ModelCard, options: TrainOptions, classes: tuple[str, ...]
) -> dict[str, Any]:
    if (info := card.training) is None:
        return {}
    flags: dict[str, Any] = {"consistency": info.consistency, "test_share": info.test_share}
    flags["balance"] = info.balance or None
    if options.recipe in (None, info.recipe) and options.lr_step is None:
        # The paper's recipes are for training from scratch, and finetune is their sequel.
        flags["recipe"] = {"probe": "fast", "fast": "fast", "steady": "steady"}.get(info.recipe)
        flags |= {
            "teacher": info.teacher or "none",
            "feature_consistency": info.feature_consistency,
        }
    if set(card.classes) == set(classes):  # others may differ by left and right, or at the edges
        flags |= {"augment": info.augment, "mirror": info.mirror and not options.no_mirror}
    return flags


def _sample(train: BatchReader) -> Tensor:
    """Return some normalised training images, without augmentation, to fit a twin's stem on."""
    count = min(_MAX_SAMPLES, max(1, _SAMPLE_PIXELS // int(np.prod(train.preprocessing.size))))
    plan = BatchPlan.unaugmented(np.random.default_rng(0).permutation(len(train.images))[:count])
    batch = BatchReader(train.images, train.targets, train.preprocessing)[plan]
    if not isinstance(batch, Batch):
        raise batch
    return Normaliser(train.preprocessing, batch.pixels.device)(batch.pixels)


def find_init(options: TrainOptions) -> Initialisation:
    """Resolve the model's name, and load the pretrained network if there is one."""
    name, source = _name_and_source(options)
    if source is None:
        return Initialisation(_spec(options, name, None))
    backbone = _spec(options, name, None).backbone if name else None  # checked before a download
    pretrained, has_preprocessing, has_classes = load_source(source, backbone, options.weights_key)
    if not has_preprocessing:
        warn(f"{source} does not store its preprocessing. Taking ImageNet's mean and std.")
    if not has_classes and pretrained.spec.num_classes != IMAGENET_CLASSES:
        # Its outputs are numbered, and must not be taken for folders that are numbered too.
        pretrained.card = replace(pretrained.card, classes=("",) * pretrained.spec.num_classes)
    file = None if repository_of(source) else weights_file(Path(source))
    is_continued = bool(options.init and file and has_card(file))
    spec = _spec(options, name, pretrained.spec)
    # Only a stock network of the same backbone can be fitted into another architecture.
    if is_continued or not (pretrained.spec.name == pretrained.spec.backbone == spec.backbone):
        _check_same_model(options, name, pretrained.spec, source)
    sha256 = sha256_of(file) if file else None
    return Initialisation(spec, pretrained, sha256, is_continued)


def check_same_init(options: TrainOptions, card: ModelCard, sha256: str | None) -> None:
    """Refuse to resume with another model or source. Neither has to be named again."""
    name, source = _name_and_source(options)
    _check_same_model(options, name, card.spec, options.out)
    if source is None:
        return
    repository = repository_of(source)
    found = repository or sha256_of(weights_file(Path(source)))
    if found != (card.source if repository else sha256):
        raise WcnnError(f"{options.out}: did not start from {source}; {ELSEWHERE}")


def _name_and_source(options: TrainOptions) -> tuple[str | None, str | None]:
    """Return the model's name without a tag, and the hub name or path of its weights."""
    if options.init and options.pretrained:
        raise WcnnError("give --pretrained or --init, not both")
    name, tag = split_tag(options.model) if options.model else (None, "")
    if tag and options.pretrained is not True:
        raise WcnnError(f"--model {options.model}: a tag names weights; add --pretrained alone")
    if options.pretrained is not True:
        source = options.pretrained or options.init
        return name, str(source) if source else None
    if not options.model:
        raise WcnnError("--pretrained needs --model NAME, or a SOURCE after it")
    return name, imagenet_weights(options.model)


def _spec(options: TrainOptions, name: str | None, stored: ModelSpec | None) -> ModelSpec:
    name = name or (stored.name if stored else None)
    if name is None:
        raise WcnnError("give --model NAME to train a new network, or --init CHECKPOINT")
    base = stored if stored and stored.name == name else parse_name(name)
    blur = base.blur_size if options.blur_size is None else options.blur_size
    spec = parse_name(name, blur_size=blur, colour_mix=options.colour_mix or base.colour_mix)
    blocks = options.blocks or (stored.blocks if stored else None)
    if stored and stored.blocks and blocks != min(stored.blocks, blocks or 0):
        raise WcnnError(f"--blocks {blocks}: the source has only {stored.blocks}")
    with error_context(name):
        return replace(spec, blocks=blocks, pool=options.pool or base.pool)


def _check_same_model(options: TrainOptions, name: str | None, spec: ModelSpec, of: object) -> None:
    stored: dict[str, Any] = {
        "model": spec.name,
        "blur_size": spec.blur_size,
        "colour_mix": spec.colour_mix,
    }
    stored |= {"blocks": spec.blocks, "pool": spec.pool}
    check_same_flags(of, vars(options) | {"model": name}, **stored)
