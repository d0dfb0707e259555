"""A checkpoint, or pretrained weights from a file or the Hub, as the source of an export."""

import dataclasses
from pathlib import Path

from msgspec.structs import replace

from wcnn.data.class_names import read_class_names
from wcnn.errors import WcnnError, error_context
from wcnn.nn.checkpoint import has_card, load
from wcnn.nn.transfer import blend
from wcnn.pretrained import hub
from wcnn.pretrained.source import Source, load_source
from wcnn.spec import parse_name
from wcnn_export.options import ExportOptions
from wcnn_export.sources.network import NetworkSource
from wcnn_runtime.inference.classifier import CardOptions

_PREPROCESSING = ("mean", "std", "crop_fraction", "interpolation", "whole_frame")


class PretrainedSource(NetworkSource):
    """Flags say what bare weights do not, and override what a pretrained network's config says."""

    def __init__(self, source: str, options: ExportOptions) -> None:
        path = Path(source)
        if path.is_file() and has_card(path):
            network = load(path)
            if options.blend_with:
                with error_context(options.blend_with):
                    blend(network, load(options.blend_with), options.blend)
                options = dataclasses.replace(options, blend_with=None, blend=ExportOptions.blend)
            super().__init__(network, options)
            return
        backbone = parse_name(options.model).backbone if options.model else None
        loaded = load_source(source, backbone, options.weights_key, as_is=True)
        if not loaded.has_preprocessing and (options.mean is None or options.std is None):
            raise WcnnError(
                f"{source}: does not store its preprocessing; give the --mean and --std that it "
                "was trained with. torchvision's are --mean 0.485,0.456,0.406 --std "
                "0.229,0.224,0.225"
            )
        given = options.given(CardOptions)
        stated = {name: getattr(options, name) for name in _PREPROCESSING if name in given}
        network = loaded.model
        card = network.card
        classes = _classes(source, loaded, options)
        inputs = replace(card.preprocessing, **stated)
        network.card = replace(card, classes=classes, preprocessing=inputs)
        used = *_PREPROCESSING, "labels", "model", "weights_key"
        defaults = {name: getattr(ExportOptions, name) for name in used}
        super().__init__(network, dataclasses.replace(options, **defaults))


def _classes(source: str, loaded: Source, options: ExportOptions) -> tuple[str, ...]:
    count = loaded.model.spec.num_classes
    if options.labels is not None:
        names = read_class_names(options.labels)
        if len(names) != count:
            raise WcnnError(
                f"{options.labels}: names {len(names)} classes, but {source} has {count}"
            )
        return names
    if loaded.has_classes:
        return loaded.model.card.classes
    # timm's configs leave out ImageNet's names. Bare weights may be fine-tuned, with 1000 outputs.
    if loaded.has_preprocessing and (imagenet := hub.described_imagenet_classes(count)):
        return imagenet
    raise WcnnError(
        f"{source}: names no classes; give --labels FILE, with its {count} names in output order"
    )
