"""The INT8 pass: calibrate, search, and refuse what exceeds the tolerance."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from onnx import ModelProto

from wcnn.card import Int8Layout, ModelCard
from wcnn.errors import WcnnError
from wcnn.progress import log, progress
from wcnn.types import Floats, Pixels
from wcnn_export.graph import card_of, with_export_info
from wcnn_export.options import EngineKind, ExportOptions
from wcnn_export.passes.calibration import SAMPLE_IMAGES, Calibration, Sample, crops_of, outputs_of
from wcnn_export.passes.fp16 import Fp16
from wcnn_export.passes.int8.judge import Judge, verification_images
from wcnn_export.passes.int8.layouts import CONFIGS, with_the_rest_in_fp16
from wcnn_export.passes.int8.quantiser import Quantiser
from wcnn_export.passes.int8.search import Choice, steadiest_choice, with_headroom
from wcnn_export.passes.int8.split import LEAST_IMAGES, MOST_HELD_OUT, split_sample
from wcnn_export.passes.int8.statistics import Observation, Observer
from wcnn_export.passes.int8.survey import Survey
from wcnn_export.passes.protocol import Pass, Rival
from wcnn_export.verify import Reference
from wcnn_runtime.engines.onnx.session import choose_provider
from wcnn_runtime.engines.protocol import CPU, EngineOptions

# Where more are missing, the model has more classes than a sample can show, and none stands out.
_FEW_UNTESTED = 20
_PATCHES = tuple(product(product((0, 255), repeat=3), (0.2, 0.5)))  # colour, share of each side
_PATCHED = -2  # their stratum


class _Found(NamedTuple):
    exact: ModelProto
    choice: Choice
    sample: Sample


@dataclass(frozen=True)
class Int8(Pass):
    calibration: Calibration
    layout: Int8Layout
    engine: EngineKind
    found: _Found | None = None
    uses_calibration = True

    @classmethod
    def from_options(cls, options: ExportOptions, card: ModelCard) -> Self | None:
        if options.precision != "int8":
            return None
        calibration = Calibration(options, card)
        if len(images := calibration.images) < LEAST_IMAGES:
            raise WcnnError(
                f"{images.folder}: has {len(images)} images, and INT8 needs at least "
                f"{LEAST_IMAGES}; add more, several hundred if you can"
            )
        if options.engine == "trt-rtx":
            log.info("TensorRT for RTX takes more kernels for INT8 than for fp16; time both.")
        return cls(calibration, options.int8_for or _default_layout(options), options.engine)

    def fitted(self, proto: ModelProto) -> Self:
        card = card_of(proto)
        images = self.calibration.images
        survey = Survey(proto, CONFIGS[self.layout])
        observe = Observer(proto, survey.watched)

        def run(files: Sequence[Path]) -> Iterator[tuple[int, Observation]]:
            with progress("Calibrating", len(files)) as advance:
                for each in observe(crops_of(files, card.preprocessing)):
                    yield int(each.outputs.argmax()), each
                    advance(1)

        count = min(MOST_HELD_OUT, len(images) // 2)
        sample = self.calibration.sample(run, SAMPLE_IMAGES, unseen=count)
        for_ranges, held_out = split_sample(sample, count)
        log.info(f"Calibrating on {len(for_ranges)} images from {images.folder}.")
        seen = [sample.kept[k] for k in for_ranges]
        strata = sample.strata[for_ranges]
        quantiser = Quantiser(survey, seen, strata)
        judge = Judge(proto, sample, held_out)
        choice = steadiest_choice(quantiser, judge)
        if (fault := choice.error.fault()) and not card.untrained:  # which is only for timing
            raise WcnnError(
                f"INT8 {fault}, and leaving its sensitive layers in float does not mend that. "
                "Nothing was written; give --calibration several hundred typical images, with "
                "some of every class, or use --precision fp16"
            )
        if 0 < len(sample.untested) <= _FEW_UNTESTED:
            files = [sample.files[k] for k in for_ranges[: len(_PATCHES)]]
            seen += observe(_patched([*crops_of(files, card.preprocessing)]))
            wider = Quantiser(survey, seen, np.append(strata, [_PATCHED] * len(_PATCHES)))
            choice = with_headroom(choice, [wider, quantiser], judge)
        in_float = len(quantiser.layers) - len(choice.layers)
        log.info(
            f"INT8 quantises {survey.share_of_work(choice.layers):.0%} of the multiply-adds, and "
            f"leaves the stem and {in_float} of the other {len(quantiser.layers)} layers in float. "
            f"{choice.error.summary}"
        )
        return replace(self, found=_Found(proto, choice, sample))

    def update_card(self, card: ModelCard) -> ModelCard:
        untested = self.found.sample.untested if self.found else ()
        return with_export_info(
            card, precision="int8", int8_for=self.layout, untested_classes=untested
        )

    def update_reference(self, reference: Reference) -> Reference:
        """Add the rounding that the search has accepted, so that no later step judges it again."""
        assert self.found is not None
        exact, choice, sample = self.found

        def logits(images: Floats) -> Floats:
            unexplained = reference.logits(images) - outputs_of(exact, images)
            return outputs_of(choice.proto, images) + unexplained

        return replace(
            reference,
            logits=logits,
            photos=partial(verification_images, sample),
            rounding_error=choice.error.logit_error,
        )

    def rewrite(self, proto: ModelProto, card: ModelCard) -> ModelProto:
        assert self.found is not None
        quantised = deepcopy(self.found.choice.proto)
        return quantised if self.engine == "onnx" else with_the_rest_in_fp16(quantised)

    def rival(self, proto: ModelProto) -> Rival | None:
        if self.layout == "cpu":
            return Rival("INT8", "fp32", proto)
        if self.engine == "onnx":  # its target is a TensorRT elsewhere
            return None
        return Rival("INT8", "fp16", Fp16().apply(deepcopy(proto)))


def _default_layout(options: ExportOptions) -> Int8Layout:
    """Return the layout of the device on which the file will be verified."""
    if options.engine != "onnx" or choose_provider(EngineOptions(device=options.device)) != CPU:
        return "gpu"
    log.info("Laying out INT8 for a CPU, as here. For a GPU elsewhere, give --int8-for gpu.")
    return "cpu"


def _patched(crops: Sequence[Pixels]) -> Iterator[Pixels]:
    """Paint loud patches on images, to stand in for a class that none shows.

    They wake the channels that are silent in ordinary images, whose range no factor could widen.
    """
    for crop, (colour, share) in zip(cycle(crops), _PATCHES):
        rows, cols = (slice(side // 4, side // 4 + round(share * side)) for side in crop.shape[:2])
        painted = crop.copy()
        painted[rows, cols] = colour
        yield painted
