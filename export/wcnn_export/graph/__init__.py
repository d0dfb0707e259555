"""Passes from one ONNX graph to another, without torch. Each has a module with ``apply``."""
