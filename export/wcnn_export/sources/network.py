"""One of our networks as the source of an export."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import get_args

import torch
from msgspec.structs import replace
from onnx import ModelProto
from torch import nn

from wcnn.card import ExportInfo, StemForm
from wcnn.errors import WcnnError
from wcnn.nn.models import check_sees_edges, unwrap
from wcnn.options import flag_name
from wcnn.progress import log
from wcnn.types import Floats
from wcnn_export.folding.blocked import with_blocked_stem
from wcnn_export.folding.fold import fold, inference_copy, to_graph, trimmed
from wcnn_export.graph import with_card
from wcnn_export.options import ExportOptions, Form
from wcnn_export.passes.fp16 import Fp16
from wcnn_export.passes.protocol import Pass
from wcnn_export.passes.small_maps import SmallMaps
from wcnn_export.sources.protocol import Source
from wcnn_export.targets.protocol import Target
from wcnn_export.targets.timing import time_ratios
from wcnn_export.verify import Reference, relative_error, require_close, synthetic_images
from wcnn_runtime.engines.protocol import GraphOptions
from wcnn_runtime.inference.classifier import CardOptions


class NetworkSource(Source):
    def __init__(self, model: nn.Module, options: ExportOptions) -> None:
        network = unwrap(model, "; give its classes and preprocessing")
        options.check_no_weights_flags()
        for name in options.given(CardOptions, GraphOptions):
            if name != "depth":
                raise WcnnError(f"{flag_name(name)} is for a model without a card")
        trained = network.card.preprocessing
        size = options.input_size or trained.size
        network.check_input_size(size)
        if size != trained.size:
            check_sees_edges(network.spec, size)
        preprocessing = replace(trained, size=size, depth=options.depth or trained.depth)
        self.card = replace(network.card, preprocessing=preprocessing)
        self.options = options
        self._network = inference_copy(network)

    def graph(self, target: Target, passes: Sequence[Pass]) -> tuple[ModelProto, Reference]:
        images = synthetic_images(self.card.preprocessing)
        logits = _outputs(self._network, images)
        if logits.shape[1] != len(self.card.classes):
            raise WcnnError(
                f"the model has {logits.shape[1]} outputs, but its card has "
                f"{len(self.card.classes)} classes; create it with the num_classes that you need"
            )
        network = self._network
        info = ExportInfo()
        if (taps := self.options.taps) is not None:
            network, energy = trimmed(network, taps)
            change = relative_error(_outputs(network, images), logits)
            info = replace(info, taps=taps, energy_kept=energy, trim_logit_change=change)
            log.info(
                f"Trimmed to {taps} taps: each packet keeps at least {energy:.1%} of its "
                f"energy, and logits change by up to {change:.1%} of the largest on probe images."
            )
        if self.card.spec.stem != "cnn":
            stem_graphs = partial(self._stem_graphs, network.stem)
            form, reason = choose_form(self.options.form, stem_graphs, target)
            log.info(f"Form: {form} ({reason}).")
            info = replace(info, form="dense" if form == "dense" else "separable")
            info = replace(info, is_blocked=form == "blocked", form_reason=reason)
        folded = fold(network, info.form or "separable")
        # A trunk may hardly react to its input, an untrained one above all: so check the stem too.
        error = relative_error(_outputs(folded.stem, images), _outputs(network.stem, images))
        require_close(error, "fp32", "the folded stem's outputs")
        proto = to_graph(folded, self.card.preprocessing.size, folded.stem_name)
        if info.is_blocked:
            if (blocked := with_blocked_stem(proto)) is None:
                raise WcnnError(f"--form blocked does not suit {self.card.spec.name}; use auto")
            proto = blocked
        card = replace(self.card, export=info)
        return with_card(proto, card), Reference(partial(_outputs, network))

    def _stem_graphs(self, stem: nn.Module) -> dict[Form, ModelProto]:
        """Return the stem alone in each form that it has, pooled to look like logits."""
        graphs: dict[Form, ModelProto] = {}
        for form in get_args(StemForm):
            pooled = nn.Sequential(fold(stem, form), nn.AdaptiveAvgPool2d(1), nn.Flatten())
            graphs[form] = to_graph(pooled, self.card.preprocessing.size, "0")
        if blocked := with_blocked_stem(graphs["separable"]):
            graphs["blocked"] = blocked
        return {form: self._in_final_precision(graph) for form, graph in graphs.items()}

    def _in_final_precision(self, proto: ModelProto) -> ModelProto:
        proto = SmallMaps().apply(with_card(proto, self.card))
        # INT8 leaves the stem in floating point: fp16 in an engine, and else fp32.
        is_int8_engine = self.options.precision == "int8" and self.options.engine != "onnx"
        return Fp16().apply(proto) if self.options.precision == "fp16" or is_int8_engine else proto


@torch.no_grad()
def _outputs(model: nn.Module, images: Floats) -> Floats:
    outputs = model(torch.from_numpy(images))
    if not outputs.isfinite().all():
        raise WcnnError("the model's own outputs are not finite; its weights are damaged")
    return outputs.numpy()


def choose_form(
    asked: Form, stem_graphs: Callable[[], dict[Form, ModelProto]], target: Target
) -> tuple[Form, str]:
    """Return the stem's form and the reason for it. Another must clearly beat the separable one."""
    if asked != "auto":
        return asked, "asked for"
    if target.timing_batch is None:
        return "dense", "the fewest kernels; there was no GPU to time the forms on"
    graphs = stem_graphs()
    _, *others = graphs
    found, where = time_ratios(list(graphs.values()), target)
    ratios = dict(zip(others, found, strict=True))
    best = min(ratios, key=lambda form: ratios[form].value)
    reason = f"the {best} stem took {ratios[best].value:.2f}× the separable one's time {where}"
    return (best if ratios[best].high < 1 else "separable"), reason
