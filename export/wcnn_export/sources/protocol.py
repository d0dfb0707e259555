"""What every source offers the pipeline."""

from collections.abc import Sequence
from typing import Protocol

from onnx import ModelProto

from wcnn.card import ModelCard
from wcnn_export.drop_in import DropIn
from wcnn_export.options import ExportOptions
from wcnn_export.passes.protocol import Pass
from wcnn_export.targets.protocol import Target
from wcnn_export.verify import Reference


class Source(Protocol):
    """A model to export. Creating one refuses the options that do not suit it."""

    card: ModelCard
    options: ExportOptions
    """The caller's, with what the model fixes filled in, such as its batch size."""
    drop_in: DropIn | None = None
    """The tensors that its client knows, where these are not our own."""

    def graph(self, target: Target, passes: Sequence[Pass]) -> tuple[ModelProto, Reference]:
        """Return a graph with its card, ready for ``passes``, and what it should compute."""
