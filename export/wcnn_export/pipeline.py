"""Leave torch, apply the graph passes, build, verify, and only then write."""

from collections.abc import Callable

from torch import nn

from wcnn.card import ModelCard
from wcnn.options import StrPath, checked
from wcnn_export.destination import Destination
from wcnn_export.folding.source import folded_graph, sized_network
from wcnn_export.graph.passes import apply_passes
from wcnn_export.options import ExportOptions
from wcnn_export.targets.onnx_target import OnnxTarget
from wcnn_export.targets.protocol import Target
from wcnn_export.targets.tensorrt_target import TensorRtTarget

TARGETS: dict[str, Callable[[ExportOptions], Target]]
TARGETS = {"onnx": OnnxTarget, "trt": TensorRtTarget, "trt-rtx": TensorRtTarget}


def export_model(
    model: nn.Module, out: StrPath | None, options: ExportOptions | None = None
) -> ModelCard:
    """Write ``model`` to ``out``, to ``options.triton`` or both, and return the card written.

    The file maps normalised float32 ``images``, N×3×H×W, to float32 ``logits``, N×classes. It is
    run against PyTorch first. ``model`` comes from ``wcnn.load``, and is left as it is.

    Raises:
        WcnnError: If the options do not fit together or suit the model, the target is missing
            here, or the result disagrees with PyTorch. Then nothing is written.

    Example:
        >>> model = wcnn.load("model.safetensors")
        >>> card = export_model(model, "dense.onnx", ExportOptions(form="dense"))
        >>> card.export.form, card.export.precision
        ('dense', 'fp32')
    """
    options = checked("options", options or ExportOptions(), ExportOptions)
    network = sized_network(model, options)
    destination = Destination(out, network.card, options)
    target = TARGETS[options.engine](options)
    graph, reference = folded_graph(network, options, target)
    artifact = target.build(apply_passes(graph, options), reference.verify)
    destination.write(artifact)
    return artifact.card
