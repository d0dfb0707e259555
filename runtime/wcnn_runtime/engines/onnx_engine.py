"""Any ONNX image classifier, run by ONNX Runtime."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wcnn.card import CARD, CARD_KEY
from wcnn.data.transforms import Floats
from wcnn.errors import WcnnError, brief, concerning
from wcnn.limits import check_input_size
from wcnn_runtime.engines.cuda import Stream
from wcnn_runtime.engines.onnx_session import (
    CPU,
    TENSORRT,
    onnxruntime,
    open_session,
    tensorrt_profile,
)
from wcnn_runtime.engines.protocol import Engine, EngineInfo, Timing, closed_error, fitted_batches

DEFAULT_MAX_BATCH = 32
_BEST_BATCH = 8
_FLOAT_TYPES = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(double)": "float64",
}


class OnnxEngine(Engine):
    info: EngineInfo

    def __init__(
        self,
        path: Path,
        provider: str = CPU,
        threads: int | None = None,
        input_size: tuple[int, int] | None = None,
        max_batch: int = DEFAULT_MAX_BATCH,
        graph: bytes | None = None,
    ) -> None:
        """With ``graph``, ``path`` is only its name."""
        self._session: Any = None
        self._bindings: list[Any] = []
        self._stream = None if provider == CPU else Stream()
        try:
            profile = None
            if provider == TENSORRT:
                profile, batch_range = self._tensorrt_profile(path, input_size, max_batch)
            self._session = open_session(path, graph, provider, threads, self._stream, profile)
            self._read_signature(path, provider, input_size)
            if profile is not None:
                self.info = replace(self.info, batch_range=batch_range)
        except BaseException:
            self.close()
            raise

    def _tensorrt_profile(
        self, path: Path, size: tuple[int, int] | None, max_batch: int
    ) -> tuple[dict[str, str], tuple[int, int]]:
        """The profile names the input and its shape, so a CPU session has to look first."""
        self._session = open_session(path, None, CPU, threads=1)
        self._read_signature(path, CPU, size)
        shape = self._feed(np.zeros((1, 3, *self.info.input_size), dtype=np.float32)).shape[1:]
        is_static = all(isinstance(d, int) and d > 0 for d in self._session.get_inputs()[0].shape)
        self._session = None
        least, most = self.info.batch_range or (1, max_batch)
        batches = (least, max(least, min(_BEST_BATCH, most)), most)
        return {} if is_static else tensorrt_profile(self._input, shape, batches), (least, most)

    def _read_signature(self, path: Path, provider: str, size: tuple[int, int] | None) -> None:
        inputs = self._session.get_inputs()
        shape = (
            [d if isinstance(d, int) and d > 0 else 0 for d in inputs[0].shape] if inputs else []
        )
        if len(inputs) != 1 or len(shape) != 4 or inputs[0].type not in _FLOAT_TYPES:
            found = ", ".join(f"{item.type} {item.shape}" for item in inputs)
            raise WcnnError(f"{path}: needs one float input of N×3×H×W images, but has {found}")
        self._input, self._output = inputs[0].name, self._session.get_outputs()[0].name
        self._dtype = _FLOAT_TYPES[inputs[0].type]
        self._channels_last = shape[1] != 3 and shape[3] == 3
        if not self._channels_last and shape[1] not in (0, 3):
            raise WcnnError(f"{path}: takes {shape[1]} channels; only RGB models are supported")

        height, width = shape[1:3] if self._channels_last else shape[2:]
        if not (height and width):
            if size is None:
                raise WcnnError(f"{path}: takes images of any size; give --input-size")
            height, width = height or size[0], width or size[1]
        with concerning(path):
            check_input_size((height, width))

        text = self._session.get_modelmeta().custom_metadata_map.get(CARD_KEY)
        card = None if text is None else CARD.decode(text, path)
        if card and card.preprocessing.size != (height, width):
            raise WcnnError(f"{path}: its input size is not the one in its card; export it again")
        self.info = EngineInfo(
            path=path,
            provider=provider,
            device="cpu" if provider == CPU else "cuda",
            input_size=(height, width),
            card=card,
            batch_range=(shape[0], shape[0]) if shape[0] else None,
        )

    def _feed(self, batch: Floats) -> NDArray[Any]:
        arranged = batch.transpose(0, 2, 3, 1) if self._channels_last else batch
        return np.ascontiguousarray(arranged, dtype=self._dtype)

    def _call(self, feed: NDArray[Any], binding: Any = None) -> Any:
        if self._session is None:
            raise closed_error(self.info)
        try:
            if binding is not None:
                return self._session.run_with_iobinding(binding)
            return self._session.run([self._output], {self._input: feed})[0]
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise WcnnError(
                f"{self.info.path}: failed on a batch of {len(feed)} ({brief(error)})"
            ) from error

    def run(self, images: Floats) -> Floats:
        parts = []
        for batch, count in fitted_batches(self.info, images):
            output = np.asarray(self._call(self._feed(batch)))
            is_scores = output.dtype.kind == "f" and output.shape[:1] == (len(batch),)
            if not is_scores or sum(side > 1 for side in output.shape[1:]) > 1:
                raise WcnnError(
                    f"{self.info.path}: its first output, {output.dtype} {list(output.shape)}, "
                    "is not one score for each image and class"
                )
            parts.append(output.reshape(len(batch), -1)[:count])
        return np.concatenate(parts, dtype=np.float32)

    def timer(self, images: Floats) -> Callable[[], Timing]:
        feeds = [self._feed(batch) for batch, _ in fitted_batches(self.info, images)]

        def from_host() -> None:
            for feed in feeds:
                self._call(feed)

        def on_cpu() -> Timing:
            start = time.perf_counter_ns()
            from_host()
            return Timing((time.perf_counter_ns() - start) / 1e6)

        if self._stream is None:
            return on_cpu
        stream, first = self._stream, len(self._bindings)
        # The engine owns the bindings, so that closing it frees their device memory.
        self._bindings.extend(self._bind(feed, stream.device) for feed in feeds)

        def on_device() -> None:
            for index, feed in enumerate(feeds, first):
                self._call(feed, self._bindings[index])

        def on_gpu() -> Timing:
            if self._session is None:
                raise closed_error(self.info)
            return Timing(*stream.timed(on_device, from_host))

        return on_gpu

    def _bind(self, feed: NDArray[Any], device: int) -> Any:
        """Input and output in GPU memory, so that a run copies nothing."""
        to_gpu = onnxruntime().OrtValue.ortvalue_from_numpy
        output = self._call(feed)
        binding = self._session.io_binding()
        binding.bind_ortvalue_input(self._input, to_gpu(feed, "cuda", device))
        binding.bind_ortvalue_output(self._output, to_gpu(output, "cuda", device))
        return binding

    def close(self) -> None:
        # The session works on the stream, so it goes first.
        self._bindings.clear()
        self._session = None
        if self._stream is not None:
            self._stream.close()
