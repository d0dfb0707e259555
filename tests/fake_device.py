"""Stand-ins for the GPU alone, so that the code around it runs for real.

Work queued on the stream happens only when the stream is synchronised, as on a GPU. Every call
also goes to the real CUDA binding, which checks its arguments before it reports the missing driver.
"""

import ctypes
import itertools
from collections import Counter
from types import SimpleNamespace

import numpy as np
from cuda.bindings import runtime as real

OK = real.cudaError_t.cudaSuccess
COPY_MS, COMPUTE_MS = 1.0, 5.0


class FakeCuda:
    def __init__(self):
        self.name, self.capability = b"Fake GPU", (8, 6)
        self.current = 0
        self.live = {}
        self.calls = Counter()
        self.fail = None
        self.last_error = OK
        self._numbers = itertools.count(1)
        self._queue, self._capture, self._clock = [], None, 0.0
        self._is_capture_valid = True

    def __getattr__(self, name):
        if not hasattr(type(self), f"_{name}"):
            assert not callable(getattr(real, name)) or isinstance(getattr(real, name), type), name
            return getattr(real, name)

        def call(*arguments):
            real_results = getattr(real, name)(*arguments)
            self.calls[name] += 1
            if self.fail == (name, self.calls[name]):
                result = real.cudaError_t.cudaErrorMemoryAllocation
            else:
                result = getattr(self, f"_{name}")(*arguments)
            if isinstance(result, real.cudaError_t):
                self.last_error = result
                return (result, *real_results[1:])
            assert len(real_results) == 1 + (result is not None)
            return (OK,) if result is None else (OK, result)

        return call

    def enqueue(self, work, milliseconds):
        (self._queue if self._capture is None else self._capture).append((work, milliseconds))

    @property
    def is_capturing(self):
        return self._capture is not None

    def invalidate_capture(self):
        self._is_capture_valid = False

    def cudaGetLastError(self):
        error, self.last_error = self.last_error, OK
        return (error, *real.cudaGetLastError()[1:])

    def holds(self, kind, address, size):
        found, memory = self.live.get(address, (None, b""))
        return found == kind and size <= len(memory)

    def _make(self, kind, content=None):
        handle = next(self._numbers)
        self.live[handle] = (kind, content)
        return handle

    def _allocate(self, kind, size):
        memory = ctypes.create_string_buffer(size)
        self.live[ctypes.addressof(memory)] = (kind, memory)
        return ctypes.addressof(memory)

    def _free(self, kind, handle):
        assert not self._queue, "freed while work was queued"
        assert self.live.pop(handle)[0] == kind

    def _cudaDriverGetVersion(self):
        return 13000

    def _cudaGetDeviceCount(self):
        return self.current + 1

    def _cudaGetDevice(self):
        return self.current

    def _cudaGetDeviceProperties(self, index):
        assert all(hasattr(real.cudaDeviceProp, field) for field in ("name", "major", "minor"))
        return SimpleNamespace(name=self.name, major=self.capability[0], minor=self.capability[1])

    def _cudaDeviceGetPCIBusId(self, length, index):
        return b"0000:01:00.0\0".ljust(length)

    def _cudaStreamCreateWithFlags(self, flags):
        return self._make("stream")

    def _cudaStreamDestroy(self, stream):
        self._free("stream", stream)

    def _cudaStreamSynchronize(self, stream):
        assert self._capture is None
        queue, self._queue = self._queue, []
        for work, milliseconds in queue:
            self._clock += milliseconds
            work()

    def _cudaMalloc(self, size):
        return self._allocate("device", size)

    def _cudaFree(self, address):
        self._free("device", address)

    def _cudaMallocHost(self, size):
        return self._allocate("pinned", size)

    def _cudaFreeHost(self, address):
        self._free("pinned", address)

    def _cudaMemcpyAsync(self, target, source, size, kind, stream):
        upload = kind == real.cudaMemcpyKind.cudaMemcpyHostToDevice
        assert self.holds("device" if upload else "pinned", target, size)
        assert self.holds("pinned" if upload else "device", source, size)
        self.enqueue(lambda: ctypes.memmove(target, source, size), COPY_MS)

    def _cudaEventCreate(self):
        return self._make("event", {})

    def _cudaEventDestroy(self, event):
        self._free("event", event)

    def _cudaEventRecord(self, event, stream):
        self.live[event][1].clear()
        self.enqueue(lambda: self.live[event][1].update(at=self._clock), 0)

    def _cudaEventElapsedTime(self, start, end):
        return self.live[end][1]["at"] - self.live[start][1]["at"]

    def _cudaStreamBeginCapture(self, stream, mode):
        self._capture, self._is_capture_valid = [], True

    def _cudaStreamEndCapture(self, stream):
        captured, self._capture = self._capture, None
        if not self._is_capture_valid:
            return real.cudaError_t.cudaErrorStreamCaptureInvalidated
        return self._make("graph", captured)

    def _cudaGraphInstantiate(self, graph, flags):
        return self._make("executable", self.live[graph][1])

    def _cudaGraphDestroy(self, graph):
        self._free("graph", graph)

    def _cudaGraphExecDestroy(self, executable):
        self._free("executable", executable)

    def _cudaGraphLaunch(self, executable, stream):
        self._queue += self.live[executable][1]


def _array(address, shape, dtype):
    kind = np.ctypeslib.as_ctypes_type(dtype)
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), shape)


class FakeRuntimeConfig(SimpleNamespace):
    def create_runtime_cache(self):
        held = bytearray()
        return SimpleNamespace(deserialize=held.extend, serialize=lambda: held + b"kernel")

    def set_runtime_cache(self, cache):
        return True


class FakeEngine:
    """What deserialising would give: an engine and its context in one, which runs ``function``."""

    def __init__(self, cuda, library, function, size, batches, takes_bytes=False):
        self._cuda, self._library, self._function, self._batches = cuda, library, function, batches
        self._types = {"images": np.uint8 if takes_bytes else np.float32, "logits": np.float32}
        image = (*size, 3) if takes_bytes else (3, *size)
        classes = function(np.zeros((1, *image), self._types["images"])).shape[1]
        self._shapes = {"images": (-1, *image), "logits": (-1, classes)}
        self._addresses, self._shape = {}, None
        self.config = None
        self.refuses_to_run = False
        self.invalidates_capture = False
        self.refuses_capture = False

    def _add_unknown(self):
        """Give a second output, which is the highest score."""
        self._types["unknown"], self._shapes["unknown"] = np.float32, (-1, 1)

    def _compute(self, images, logits, unknown=None):
        np.copyto(logits, self._function(images))
        if unknown is not None:
            np.copyto(unknown, logits.max(axis=1, keepdims=True))

    def get_tensor_shape(self, name):
        return self._library.Dims(self._shapes[name])

    def get_tensor_dtype(self, name):
        return getattr(self._library, self._types[name].__name__)

    def create_runtime_config(self):
        return FakeRuntimeConfig()

    def create_execution_context(self, config=None):
        self.config = config
        return self

    def set_tensor_address(self, name, address):
        self._addresses[name] = address
        return True

    def set_input_shape(self, name, shape):
        self._shape = tuple(self._library.Dims(shape))
        return self._batches[0] <= shape[0] <= self._batches[-1]

    def execute_async_v3(self, stream):
        assert self._cuda.live[stream][0] == "stream"
        shapes = {name: (self._shape[0], *self._shapes[name][1:]) for name in self._types}
        arrays = {
            name: _array(self._addresses[name], s, self._types[name]) for name, s in shapes.items()
        }
        assert all(self._cuda.holds("device", a.ctypes.data, a.nbytes) for a in arrays.values())
        if self._cuda.is_capturing and self.invalidates_capture:
            self._cuda.invalidate_capture()
        if self._cuda.is_capturing and self.refuses_capture:
            return False
        if not self.refuses_to_run:
            self._cuda.enqueue(lambda: self._compute(**arrays), COMPUTE_MS)
        return not self.refuses_to_run
