"""Which other runtimes take an ONNX file, judged by what its graph holds."""

from collections.abc import Iterator

import onnx

from wcnn.card import ModelCard
from wcnn.errors import some

_OPENCV_4, _OPENCV_5 = "OpenCV 4.14 DNN", "OpenCV 5.1 DNN"
_RUNTIMES = ("onnxruntime-web", "OpenVINO", _OPENCV_4, _OPENCV_5)
# Those of the exports that were run in each of these runtimes, and compared with ONNX Runtime.
_TRIED_OPERATORS = """
    Abs Add AveragePool Cast Clip Concat Constant Conv Cos DequantizeLinear Div Erf Expand Flatten
    Floor Gather Gemm HardSigmoid HardSwish Identity LayerNormalization MatMul MaxPool Mul Pad Pow
    QuantizeLinear Range ReduceMean ReduceSum Relu Reshape Shape Sigmoid Sin Slice Softmax Split
    Sqrt Squeeze Sub Sum Tanh Transpose Unsqueeze
"""


def verdicts(graph: onnx.GraphProto, card: ModelCard) -> Iterator[str]:
    """Yield a sentence for the runtimes that should take the file, and one for each other."""
    operators = {node.op_type for node in graph.node}
    faults = dict(_faults(operators, card))
    others = ", ".join(runtime for runtime in _RUNTIMES if runtime not in faults)
    if untried := sorted(operators.difference(_TRIED_OPERATORS.split())):
        yield f"ONNX Runtime. Its {some(untried)} have not been tried in {others}."
    else:
        yield f"ONNX Runtime and, by its operators, {others}."
    for runtime, fault in sorted(faults.items()):
        yield f"Not {runtime}, which {fault}."


def _faults(operators: set[str], card: ModelCard) -> Iterator[tuple[str, str]]:
    if card.phase_lock:
        yield _OPENCV_4, "cannot load the phase lock"
    if card.frame:
        yield _OPENCV_4, "cannot load the resize of --frame"
    if "LayerNormalization" in operators:
        yield _OPENCV_4, "fails on networks with layer norms"
    if "QuantizeLinear" in operators:
        yield _OPENCV_5, "fails on many INT8 files, ResNet-18's among them"
    for runtime in (_OPENCV_4, _OPENCV_5):
        if {"LayerNormalization", "Softmax"} <= operators:
            yield runtime, "crashes on vision transformers"
        if "HardSigmoid" in operators:
            yield runtime, "gives wrong scores for MobileNetV3's HardSigmoid gates"
