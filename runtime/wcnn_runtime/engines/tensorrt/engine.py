"""A serialised TensorRT or TensorRT for RTX engine, run on its own CUDA stream."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wcnn.card import INPUT_NAME, OUTPUT_NAME, UNKNOWN_OUTPUT
from wcnn.errors import WcnnError, warn
from wcnn.io.writing import make_folder, write_atomic
from wcnn_runtime.engines import protocol
from wcnn_runtime.engines.cuda import Stream, require_gpu
from wcnn_runtime.engines.protocol import Engine, EngineInfo, EngineOptions, Images, Outputs, Timing
from wcnn_runtime.engines.tensorrt import library
from wcnn_runtime.engines.tensorrt.sidecar import Sidecar


class TensorRtEngine(Engine):
    def __init__(self, path: Path, plan: bytes, sidecar: Sidecar, options: EngineOptions) -> None:
        self._library = _library_for(path, sidecar, options.any_gpu)
        least, best, most = sidecar.batch_profile
        self.info = EngineInfo(
            path=path,
            provider=protocol.PRODUCT_NAMES[sidecar.flavour],
            device="cuda",
            input_size=sidecar.card.preprocessing.size,
            card=sidecar.card,
            batch_range=(least, most),
            scores=sidecar.card.scores,
            tuned_batch=best,
            cuda_graphs=options.cuda_graphs,
        )
        # TensorRT for RTX captures graphs by itself, once its kernels are compiled.
        self._cuda_graphs = options.cuda_graphs and sidecar.flavour == "trt"
        self._kernels: Any = None
        self._kernels_file = None
        if options.cache is not None and sidecar.flavour == "trt-rtx":
            self._kernels_file = make_folder(Path(options.cache)) / f"{sidecar.sha256[:32]}.kernels"
        self._config: Any = None
        self._batch = 0
        self._runtime: Any = None
        self._engine: Any = None
        self._context: Any = None
        self._stream = Stream()
        try:
            self._load(plan, sidecar, most)
            library.pass_on_warnings(self._library)
        except BaseException:
            self.close()
            raise

    def _load(self, plan: bytes, sidecar: Sidecar, most: int) -> None:
        self._runtime = library.start(self._library, "Runtime")
        self._engine = self._runtime.deserialize_cuda_engine(plan)
        if self._engine is None:
            reason = library.logged_errors(self._library)
            raise sidecar.refusal(self.info.path, f"the engine does not load here ({reason})")
        if sidecar.flavour == "trt":
            self._context = self._engine.create_execution_context()
        else:
            self._config = self._rtx_config()
            self._context = self._engine.create_execution_context(self._config)
        self._check(self._context is not None, "create an execution context")
        # Sizes come from the engine itself, so an edited card cannot cause an overrun.
        image_shape = tuple(self._engine.get_tensor_shape(INPUT_NAME))[1:]
        dtype = self._library.nptype(self._engine.get_tensor_dtype(INPUT_NAME))
        stated = sidecar.card.fed_shape, np.uint8 if self.info.takes_bytes else np.float32
        if (image_shape, dtype) != stated:
            raise sidecar.refusal(self.info.path, "its input is not the one in its card")
        self._images = self._stream.buffer((most, *image_shape), dtype)
        self._outputs = {
            name: self._stream.buffer((most, self._engine.get_tensor_shape(name)[1]))
            for name in [OUTPUT_NAME, *[UNKNOWN_OUTPUT] * bool(sidecar.card.unknown)]
        }
        for name, buffer in ((INPUT_NAME, self._images), *self._outputs.items()):
            self._check(self._context.set_tensor_address(name, buffer.device), f"bind {name}")

    def _rtx_config(self) -> Any:
        config = self._engine.create_runtime_config()
        self._check(config is not None, "create a runtime configuration")
        # By default a new shape runs on slow kernels while its own compile in the background.
        eager = self._library.DynamicShapesKernelSpecializationStrategy.EAGER
        config.dynamic_shapes_kernel_specialization_strategy = eager
        if self.info.cuda_graphs:
            config.cuda_graph_strategy = self._library.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
        if self._kernels_file:
            self._kernels = config.create_runtime_cache()
            if self._kernels_file.is_file():  # one from another GPU or driver is left unused
                self._kernels.deserialize(self._kernels_file.read_bytes())
            self._check(config.set_runtime_cache(self._kernels), "take a runtime cache")
        return config

    def _check(self, succeeded: bool, action: str) -> None:
        if not succeeded:
            reason = library.logged_errors(self._library)
            raise WcnnError(f"{self.info.path}: {self.info.provider} could not {action} ({reason})")

    def _enqueue(self) -> None:
        self._check(self._context.execute_async_v3(self._stream.handle), "run the engine")

    def _stage(self, batch: Images, *, warm: bool = False) -> None:
        """Put a batch in pinned memory, and make the context ready for its size."""
        if self._context is None:
            raise protocol.closed_error(self.info)
        self._images.host[: len(batch)] = batch
        if len(batch) == self._batch:
            return
        # A graph holds the context's state, so it does not outlive a change of shape.
        self._batch = 0
        self._stream.drop_graph()
        accepted = self._context.set_input_shape(INPUT_NAME, batch.shape)
        self._check(accepted, f"take a batch of {len(batch)}")
        if warm or self._cuda_graphs:
            # The first run at a new shape does deferred work, to be neither timed nor captured.
            self._stream.upload(self._images, len(batch))
            self._enqueue()
            self._stream.synchronise()
        if self._cuda_graphs:
            self._capture_graph()
        self._batch = len(batch)

    def _capture_graph(self) -> None:
        """Capture a run, or go on without graphs: loops and data-dependent shapes allow none."""
        try:
            self._stream.capture_graph(self._enqueue)
        except WcnnError as error:
            self._cuda_graphs = False
            self.info = replace(self.info, cuda_graphs=False)
            cause = str(error).removeprefix(f"{self.info.path}: ")
            warn(f"Warning: {self.info.path} runs without CUDA graphs: a capture failed: {cause}.")

    def _stages(self) -> tuple[Callable[[], None], ...]:
        return (
            lambda: self._stream.upload(self._images, self._batch),
            self._stream.launch_graph if self._cuda_graphs else self._enqueue,
            self._download,
        )

    def _download(self) -> None:
        for buffer in self._outputs.values():
            self._stream.download(buffer, self._batch)

    def outputs(self, images: Images) -> Outputs:
        parts = []
        for batch, count in protocol.fitted_batches(self.info, images):
            self._stage(batch)
            try:
                for stage in self._stages():
                    stage()
            finally:  # the next call writes to the pinned buffer
                self._stream.synchronise()
            parts.append(Outputs.of(count, *(buffer.host for buffer in self._outputs.values())))
        return Outputs.joined(parts)

    def timer(self, images: Images) -> Callable[[], Timing]:
        batches = protocol.fitted_batches(self.info, images)

        def measure() -> Timing:
            compute = total = 0.0
            for batch, _ in batches:
                self._stage(batch, warm=True)
                upload, work, download = self._stream.timed(*self._stages())
                compute += work
                total += upload + work + download
            return Timing(compute, total)

        return measure

    def _save_kernels(self) -> None:
        try:
            if self._kernels_file:
                write_atomic(self._kernels_file, bytes(self._kernels.serialize()))
        except WcnnError as error:  # a read-only cache has served all the same
            warn(f"Warning: {error}.")

    def close(self) -> None:
        # Each must outlive those before it: graph, context, engine, runtime, stream.
        try:
            if self._context is not None:
                self._stream.synchronise()
                self._stream.drop_graph()
                self._save_kernels()
        finally:
            self._context = None
            self._config = None
            self._kernels = None
            self._engine = None
            self._runtime = None
            self._stream.close()


def _library_for(path: Path, sidecar: Sidecar, any_gpu: bool) -> Any:
    """Load the engine's library, and check that its version and the GPU suit the engine."""
    try:
        loaded = library.load_library(sidecar.flavour)
    except WcnnError as error:
        raise WcnnError(f"{path}: {error}") from error
    if library.release(loaded.__version__) != library.release(sidecar.library_version):
        raise sidecar.refusal(path, f"this machine has version {loaded.__version__}")
    gpu = require_gpu(f"{path}: a TensorRT engine", "use an export made with --engine onnx")
    if any_gpu:
        return loaded
    if not sidecar.suits(gpu):
        found = f"this GPU is {gpu.name} (compute {gpu.compute_capability})"
        raise sidecar.refusal(path, f"{found}; --any-gpu would try it all the same")
    if sidecar.flavour == "trt-rtx" and not library.rtx_supports(gpu.compute_capability):
        raise WcnnError(
            f"{path}: TensorRT for RTX does not run on {gpu.name}; export with --engine trt"
        )
    return loaded
