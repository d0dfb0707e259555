"""Settling a new run's card and settings: flags first, then the source, then the data."""

import math

from msgspec.structs import replace

from wcnn.card import ModelCard, PhaseLock, Preprocessing
from wcnn.errors import WcnnError
from wcnn.limits import check_batch
from wcnn.nn.models import has_batch_norm, patch_size, with_input_size
from wcnn.options import flag_name
from wcnn.phase_lock import TRAINED_CUTOFF, make_lock
from wcnn.spec import ModelSpec
from wcnn.types import Size
from wcnn_training.data.splits import Splits
from wcnn_training.options import FOR_STEPS, TrainOptions, as_size
from wcnn_training.recipes import MIN_IMAGES_FOR_SGD, RECIPES, Recipe, Task
from wcnn_training.run.initialisation import Initialisation
from wcnn_training.run.state import TrainingSettings

_MIN_SIDE = 32
_MAX_SIDE = 224
_MAX_CIFAR_SIDE = 64
_MIN_CROP_AREA = 0.5


def configure(
    options: TrainOptions, init: Initialisation, splits: Splits, typical: Size
) -> tuple[ModelCard, TrainingSettings]:
    source = init.pretrained.card if init.pretrained else None
    spec = replace(init.spec, num_classes=len(splits.classes))
    task = task_of(options, spec, splits, source is not None)
    name = options.recipe or init.recipe or _recipe_from_scratch(options, task, typical)
    recipe = RECIPES[name].resolve(task._replace(weight_scale=init.weight_scale()))
    if recipe.is_probe:
        _check_probe(options, init)
    # Only when it is named is a recipe of the paper followed to the letter.
    is_papers = recipe.is_papers and options.recipe is not None

    inputs = _preprocessing(options, init, recipe, spec, typical, is_papers)
    spec = with_input_size(spec, inputs.size)
    spec.check_input_size(inputs.size)
    has_rare_class = splits.train.has_rare_class and not is_papers
    settings = replace(
        TrainingSettings.new(options, name, recipe, inputs.size),
        augment="none" if inputs.whole_frame else options.augment or recipe.augment,
        # Left and right may be what tells the classes apart.
        mirror=options.mirror or (is_papers and not (options.no_mirror or inputs.whole_frame)),
        balance=has_rare_class if options.balance is None else options.balance,
    )
    check_batch(settings.batch_size, inputs.size)
    card = ModelCard(
        spec=spec,
        classes=init.ordered(splits.classes),
        preprocessing=inputs,
        phase_lock=_new_lock(options, inputs.size),
        **(source.lineage if source else {}),
    )
    return card, settings


def _check_probe(options: TrainOptions, init: Initialisation) -> None:
    if init.pretrained is None:
        raise WcnnError("--recipe probe fits a last layer to trained weights; add --pretrained")
    for name in FOR_STEPS.intersection(options.given(TrainOptions)):
        raise WcnnError(f"{flag_name(name)}: --recipe probe takes no steps; drop one of them")


def task_of(options: TrainOptions, spec: ModelSpec, splits: Splits, fine_tuning: bool) -> Task:
    images = len(splits.train) + len(splits.unlabelled)
    return Task(images, fine_tuning, has_batch_norm(spec), options.batch_size, spec.family.lr)


def _recipe_from_scratch(options: TrainOptions, task: Task, typical: Size) -> str:
    if task.images < MIN_IMAGES_FOR_SGD and options.lr_step is None:
        return "fast"
    side = min(as_size(options.image_size or typical))
    return "imagenet" if side > _MAX_CIFAR_SIDE else "cifar10"


def _preprocessing(
    options: TrainOptions,
    init: Initialisation,
    recipe: Recipe,
    spec: ModelSpec,
    typical: Size,
    is_papers: bool,
) -> Preprocessing:
    """Choose the input's size, and between a crop and the whole frame."""
    base = replace(init.preprocessing, depth=options.depth or init.preprocessing.depth)
    usual = base.size if init.pretrained else recipe.image_size
    given = None if options.image_size is None else as_size(options.image_size)
    size = given or _default_size(usual, typical, spec, reshape=False)
    cropped = replace(base, size=size, whole_frame=False)
    # Only a checkpoint passes this on. Some of timm's networks stretch their images too.
    inherits = base.whole_frame and init.is_continued
    is_blind = crop_area(cropped, typical) < _MIN_CROP_AREA and not is_papers
    if not (options.augment == "none" if options.augment else inherits or is_blind):
        return cropped
    size = given or _default_size(usual, typical, spec, reshape=not inherits)
    return replace(base, size=size, crop_fraction=1.0, whole_frame=True)


def crop_area(inputs: Preprocessing, image: Size) -> float:
    """Return the share of an image of this size that the centre crop shows."""
    mismatch = image[0] * inputs.size[1] / (image[1] * inputs.size[0])
    return min(mismatch, 1 / mismatch) * inputs.crop_fraction**2


def _default_size(usual: int | Size | None, typical: Size, spec: ModelSpec, reshape: bool) -> Size:
    """Return ``usual``, or a size to suit the images. ``reshape`` gives it their aspect ratio."""
    if usual is None:
        side = math.sqrt(math.prod(typical)) if reshape else min(typical) // 16 * 16
        area = min(side, _MAX_SIDE) ** 2
    else:
        area = math.prod(as_size(usual))
    shape = typical if reshape else as_size(usual or 1)
    scale = math.sqrt(area / math.prod(shape))
    patch = max(patch_size(spec))
    step = patch if patch > 8 or (usual and not reshape) else 8
    least = max(spec.family.min_side, _MIN_SIDE) if reshape or not usual else 1
    height, width = (max(math.ceil(least / step), round(side * scale / step)) for side in shape)
    return step * height, step * width


def _new_lock(options: TrainOptions, size: Size) -> PhaseLock | None:
    if options.phase_lock:
        return make_lock(size, options.lock_margin, options.lock_cutoff or TRAINED_CUTOFF)
    options.check_no_lock_settings()
    return None
