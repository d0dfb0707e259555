"""The user's ResNet, with the preprocessing and class names that it stores or is given."""

import msgspec

from wcnn.card import Preprocessing
from wcnn.data.class_names import read_class_names
from wcnn.errors import WcnnError, concerning, warn
from wcnn.nn.network import Network
from wcnn_convert.options import ConvertOptions
from wcnn_training.pretrained.source import IMAGENET_CLASSES, load_source

_BACKBONES = ("resnet18", "resnet34", "resnet50")
_DIGITS = 10


def load_resnet(options: ConvertOptions) -> Network:
    """A stock ResNet on the CPU, in evaluation mode, with its ``.card``."""
    source = str(options.source)

    def accept(name: str) -> None:
        # Some variants, such as resnetblur18, have a stock network's weights but compute otherwise.
        if name not in _BACKBONES:
            raise WcnnError(
                f"{source}: is a {name}; wcnn-convert takes the standard ResNet-18, 34 and 50"
            )

    model, has_preprocessing, has_classes = load_source(source, None, options.weights_key, accept)
    given = {name: getattr(options, name) for name in ("crop_fraction", "mean", "std", "depth")}
    given["size"] = options.input_size
    classes = read_class_names(options.labels) if options.labels else model.card.classes
    with concerning(f"{source} with {options.labels}" if options.labels else source):
        fields = msgspec.structs.asdict(model.card.preprocessing)
        chosen = Preprocessing(**fields | {k: v for k, v in given.items() if v is not None})
        model.card = msgspec.structs.replace(model.card, classes=classes, preprocessing=chosen)
    if not (has_classes or options.labels):
        is_imagenet = len(classes) == IMAGENET_CLASSES
        names = "ImageNet's WordNet ids" if is_imagenet else f"the numbers 0 to {len(classes) - 1}"
        warn(f"The source stores no class names. Taking {names}; --labels gives others.")
        if len(classes) > _DIGITS and not is_imagenet:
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
