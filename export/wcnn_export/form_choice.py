"""Choosing between the exact forms of a twin's stem by timing them on the target."""

from contextlib import ExitStack

from wcnn.card import ModelCard, StemForm
from wcnn.nn.network import Network
from wcnn_export.folding.fold import fold
from wcnn_export.onnx_graph import Stem, to_onnx
from wcnn_export.target import Target
from wcnn_runtime.cost.timing import noise_images, time_interleaved

_RUNS = 40


def choose_form(model: Network, card: ModelCard, target: Target) -> tuple[StemForm, str]:
    """The form, and the reason for it."""
    options, size = target.options, card.preprocessing.size
    if options.form != "auto":
        return options.form, "asked for"
    if not target.can_run:
        return "separable", "the least arithmetic; there was no GPU to time the forms on"

    batch = 1 if options.engine == "onnx" else options.batch_profile[1]
    forms: tuple[StemForm, ...] = ("separable", "dense")
    with ExitStack() as stack:
        timers = []
        for form in forms:
            stem = Stem(fold(model, size, form), pooled=True)
            proto = to_onnx(stem, size, half=options.precision == "fp16")
            engine = stack.enter_context(target.open(target.build(proto, card)))
            timers.append(engine.timer(noise_images(batch, size)))
        separable, dense = time_interleaved(timers, _RUNS, "Timing the forms")
    ratio = dense.ratio_to(separable)
    reason = (
        f"the dense stem took {ratio.value:.2f}× the separable one's time "
        f"on {engine.info.provider} at batch {batch}"
    )
    return ("dense" if ratio.high < 1 else "separable"), reason
