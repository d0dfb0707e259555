"""From a trained model to a verified ONNX file or engine. The names in ``__all__`` are public."""

from typing import TYPE_CHECKING

from wcnn_export.options import ExportOptions

if TYPE_CHECKING:
    from wcnn_export.pipeline import export_model

__all__ = ["ExportOptions", "export_model"]


def __getattr__(name: str) -> object:
    # Imported late, so that `wcnn-export --help` is quick and a missing torch gets a clear error.
    if name == "export_model":
        from wcnn_export.pipeline import export_model

        return export_model
    raise AttributeError(f"module 'wcnn_export' has no attribute {name!r}")
