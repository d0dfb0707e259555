"""Timing this machine, before there are candidates."""

import statistics
import timeit
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import onnx

import wcnn
from wcnn.data.seen import with_seen
from wcnn.errors import WcnnError, warn
from wcnn.progress import silenced
from wcnn.types import StrPath
from wcnn_export import ExportOptions, export_model
from wcnn_tune.builder import free_torch_memory, open_as_served
from wcnn_tune.options import TuneOptions
from wcnn_tune.portfolio import STOCK, STOCK_SIZE

_PRODUCT = """<ir_version: 8, opset_import: ["": 17]>
product ({0}[128, 512] x) => ({1}[128, 512] y) {{ y = {2}(x, weights) }}"""


class Timed(NamedTuple):
    card: wcnn.ModelCard
    engine: str
    on_gpu: bool
    seconds: float
    """The time of a call."""
    other_outputs: tuple[str, ...] = ()


@contextmanager
def exported(
    options: TuneOptions, named: StrPath | None, engine: str
) -> Iterator[tuple[Path, wcnn.ModelCard]]:
    """Export a source, or else the stock network, to a temporary file."""
    source = named or wcnn.create_model(STOCK, 2)
    flags = options.source_flags() | options.flags("frame") if named else {"input_size": STOCK_SIZE}
    flags |= options.flags("device") | options.build_flags(engine, of_source=bool(named))
    free_torch_memory()
    with TemporaryDirectory(prefix="wcnn-tune-") as scratch:
        file = Path(scratch, "timed.onnx" if engine == "onnx" else "timed.engine")
        with silenced():
            card = export_model(source, file, ExportOptions(**flags))
        yield file, with_seen(card, file)


def time_model(options: TuneOptions, named: StrPath | None, engine: str) -> Timed:
    """Time a source, or else the stock network: as ONNX, if its engine cannot run here."""
    with exported(options, named, engine) as (file, card):
        try:
            opened = open_as_served(file, options.device)
        except WcnnError as error:
            if engine == "onnx":
                raise
            warn(f"Warning: candidates are measured as ONNX, since no engine runs here: {error}")
            return time_model(options, named, "onnx")
        with opened:
            timer = opened.timer(np.zeros((1, 3, *card.preprocessing.size), np.float32))
            seconds = statistics.median(timer().compute_ms for _ in range(25)) / 1000
            info = opened.info
            return Timed(card, engine, info.device == "cuda", seconds, info.other_outputs)


def int8_product_time() -> float:
    """Return a matrix product's time in INT8 ÷ fp32: a quarter with VNNI, and half without."""
    integers = _product_seconds("uint8", "int32", "MatMulInteger", np.uint8, np.int8)
    return integers / _product_seconds("float", "float", "MatMul", np.float32, np.float32)


def _product_seconds(takes: str, gives: str, operator: str, inputs: type, weights: type) -> float:
    import onnxruntime  # by now, opening a model has said how to install it

    model = onnx.parser.parse_model(_PRODUCT.format(takes, gives, operator))
    matrix: np.ndarray = np.ones((512, 512), weights)
    model.graph.initializer.append(onnx.numpy_helper.from_array(matrix, "weights"))
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    providers = ["CPUExecutionProvider"]
    session = onnxruntime.InferenceSession(model.SerializeToString(), settings, providers)
    feed: dict[str, np.ndarray] = {"x": np.ones((128, 512), inputs)}
    return min(timeit.repeat(lambda: session.run(None, feed), number=1, repeat=30))
