"""ONNX Runtime and TensorRT behind one protocol."""
