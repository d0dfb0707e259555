"""A session's input and output in GPU memory, for one batch size."""

from typing import Any

from numpy.typing import NDArray

from wcnn_runtime.engines.onnx_session import onnxruntime

NO_GRAPH = -1


def run_options(graph_id: int) -> Any:
    """A session with CUDA graphs captures each id's first run, and replays it from then on."""
    options = onnxruntime().RunOptions()
    options.add_run_config_entry("gpu_graph_id", str(graph_id))
    return options


class DeviceBuffers:
    """Their addresses stay the same, as a CUDA graph needs."""

    def __init__(self, session: Any, samples: dict[str, NDArray[Any]], device: int) -> None:
        """``samples`` holds the input, then the output, by name."""
        (input_name, feed), (output_name, output) = samples.items()
        to_gpu = onnxruntime().OrtValue.ortvalue_from_numpy
        self._input, self._output = to_gpu(feed, "cuda", device), to_gpu(output, "cuda", device)
        self._session, self._options = session, run_options(graph_id=len(feed))
        self._binding = session.io_binding()
        self._binding.bind_ortvalue_input(input_name, self._input)
        self._binding.bind_ortvalue_output(output_name, self._output)

    def compute(self) -> None:
        self._session.run_with_iobinding(self._binding, self._options)

    def run(self, feed: NDArray[Any]) -> NDArray[Any]:
        self._input.update_inplace(feed)
        self.compute()
        return self._output.numpy()
