"""The half of an export that needs torch: from a trained network to a plain ONNX graph."""
