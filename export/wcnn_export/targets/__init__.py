"""What a finished graph becomes: an ONNX file or an engine, perhaps in a Triton repository."""
