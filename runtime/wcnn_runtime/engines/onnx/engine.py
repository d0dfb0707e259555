"""Any ONNX image classifier, run by ONNX Runtime."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from wcnn.errors import BadValueError, WcnnError, brief, error_context
from wcnn.limits import MAX_CLASSES
from wcnn_runtime.engines import protocol
from wcnn_runtime.engines.cuda import Stream
from wcnn_runtime.engines.onnx import session
from wcnn_runtime.engines.onnx.signature import Signature, read_signature
from wcnn_runtime.engines.protocol import (
    CPU,
    Engine,
    EngineInfo,
    EngineOptions,
    Images,
    Outputs,
    Timing,
)

NO_GRAPH = -1

DEFAULT_MAX_BATCH = 32
# One for each batch size, and a session never frees them.
_MOST_GRAPHS = 8


def run_options(graph_id: int) -> Any:
    """Return options for a run. With CUDA graphs, each id's first run is captured for replay."""
    options = session.onnxruntime().RunOptions()
    options.add_run_config_entry("gpu_graph_id", str(graph_id))
    return options


class DeviceBuffers:
    """An input and the outputs bound to fixed GPU addresses, as a CUDA graph needs."""

    def __init__(self, opened: Any, samples: dict[str, NDArray[Any]], device: int) -> None:
        """``samples`` holds the input, then the outputs, by name."""
        (input_name, feed), *outputs = samples.items()
        to_gpu = session.onnxruntime().OrtValue.ortvalue_from_numpy
        self._input = to_gpu(feed, "cuda", device)
        self._outputs = {name: to_gpu(output, "cuda", device) for name, output in outputs}
        self._session = opened
        self._options = run_options(graph_id=len(feed))
        self._binding = opened.io_binding()
        self._binding.bind_ortvalue_input(input_name, self._input)
        for name, output in self._outputs.items():
            self._binding.bind_ortvalue_output(name, output)

    def compute(self) -> None:
        self._session.run_with_iobinding(self._binding, self._options)

    def run(self, feed: NDArray[Any]) -> list[NDArray[Any]]:
        self._input.update_inplace(feed)
        self.compute()
        return [output.numpy() for output in self._outputs.values()]


def _signature_of(path: Path, graph: bytes | None, options: EngineOptions) -> Signature:
    try:
        model = onnx.load_model_from_string(graph or path.read_bytes())
    except DecodeError:
        model = onnx.ModelProto()
    if not model.graph.output:
        raise WcnnError(f"{path}: truncated or damaged; copy or export it again")
    with error_context(path):
        return read_signature(model, options, path)


class OnnxEngine(Engine):
    def __init__(
        self,
        path: Path,
        provider: str,
        options: EngineOptions,
        max_batch: int = DEFAULT_MAX_BATCH,
        graph: bytes | None = None,
    ) -> None:
        """Open the file at ``path``, or else the serialised ``graph`` under that name."""
        self.signature = signature = _signature_of(path, graph, options)
        batch_range = (signature.batch, signature.batch) if signature.batch else None
        tensorrt = {}
        if provider == protocol.TENSORRT:
            batch_range = batch_range or (1, max_batch)
            tensorrt = session.tensorrt_options(path, signature, batch_range, options.cache)
        self.info = EngineInfo(
            path=path,
            provider=provider,
            device="cpu" if provider == CPU else "cuda",
            input_size=signature.card.preprocessing.size if signature.card else signature.size,
            card=signature.card,
            batch_range=batch_range,
            scores=signature.reading.scores,
            score_step=signature.reading.step,
            cuda_graphs=options.cuda_graphs and provider == protocol.CUDA,
            other_outputs=signature.other_outputs,
        )
        self._session: Any = None
        self._buffers: dict[int, DeviceBuffers] = {}
        self._run_options = run_options(NO_GRAPH)
        self._stream = None if provider == CPU else Stream()
        # Without TF32, the CUDA provider gives up tensor cores in fp16 too.
        tf32 = options.tf32 or signature.precision == "fp16"
        settings = tf32, self.info.cuda_graphs, tensorrt
        gpu = session.GpuSettings(self._stream, *settings) if self._stream else None
        export = signature.card.export if signature.card else None
        may_saturate = not (export and export.int8_for == "cpu")  # whose weights have 7 bits
        try:
            self._session = session.open_session(
                path, graph, provider, options.threads, gpu, may_saturate
            )
        except BaseException:
            self.close()
            raise

    @classmethod
    def of_graph(cls, proto: onnx.ModelProto, provider: str = CPU) -> "OnnxEngine":
        graph = proto.SerializeToString()
        return cls(Path("the new graph"), provider, EngineOptions(), graph=graph)

    @contextmanager
    def _running(self, feed: NDArray[Any]) -> Iterator[None]:
        if self._session is None:
            raise protocol.closed_error(self.info)
        try:
            yield
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise WcnnError(
                f"{self.info.path}: failed on a batch of {len(feed)} ({brief(error)})"
            ) from error

    def _call(self, feed: NDArray[Any]) -> Any:
        with self._running(feed):
            has_room = len(feed) in self._buffers or len(self._buffers) < _MOST_GRAPHS
            if self.info.cuda_graphs and has_room:
                return self._buffers_for(feed).run(feed)
            return self._plain_call(feed)

    def _plain_call(self, feed: NDArray[Any]) -> Any:
        inputs = {self.signature.input: feed}
        return self._session.run(self.signature.read, inputs, self._run_options)

    def _buffers_for(self, feed: NDArray[Any]) -> DeviceBuffers:
        assert self._stream is not None
        if len(feed) not in self._buffers:
            outputs = dict(zip(self.signature.read, self._plain_call(feed), strict=True))
            samples = {self.signature.input: feed, **outputs}
            self._buffers[len(feed)] = DeviceBuffers(self._session, samples, self._stream.device)
        return self._buffers[len(feed)]

    def outputs(self, images: Images) -> Outputs:
        parts = []
        for batch, count in protocol.fitted_batches(self.info, images):
            output, *unknown = self._call(self.signature.feed(batch))
            with error_context(self.info.path):
                scores = self.signature.scores(np.asarray(output), len(batch))
                if scores.shape[1] > MAX_CLASSES:
                    raise BadValueError(f"has more than the limit of {MAX_CLASSES:,} outputs")
            parts.append(Outputs.of(count, scores, *unknown))
        return Outputs.joined(parts)

    def timer(self, images: Images) -> Callable[[], Timing]:
        batches = protocol.fitted_batches(self.info, images)
        feeds = [self.signature.feed(batch) for batch, _ in batches]

        def from_host() -> None:
            for feed in feeds:
                self._call(feed)

        def on_cpu() -> Timing:
            start = time.perf_counter_ns()
            from_host()
            return Timing((time.perf_counter_ns() - start) / 1e6)

        if (stream := self._stream) is None:
            return on_cpu

        def on_device() -> None:
            for feed in feeds:
                with self._running(feed):
                    self._buffers_for(feed).compute()

        # Whichever call goes first wakes the GPU and pays for that, so they take turns.
        orders = cycle([1, -1])

        def on_gpu() -> Timing:
            if self._session is None:
                raise protocol.closed_error(self.info)
            order = next(orders)
            return Timing(*stream.timed(*[on_device, from_host][::order])[::order])

        for feed in feeds:
            with self._running(feed):
                self._buffers_for(feed)
        return on_gpu

    def close(self) -> None:
        with ExitStack() as stack:
            if self._stream is not None:
                stack.callback(self._stream.close)
            # The session works on the stream, so it goes first.
            stack.callback(self._drop_session)
            if self._stream is not None and self._session is not None:
                # A run leaves a callback on the stream. If that outlives the session, it frees
                # pinned memory where CUDA forbids it, and the process aborts.
                self._stream.synchronise()

    def _drop_session(self) -> None:
        self._buffers.clear()
        self._session = None
