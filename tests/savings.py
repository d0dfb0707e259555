"""Fixtures that spare the suite work which most tests do not look at."""

import hashlib
import io
import os
import pickle

import onnx
import pytest
import torch

from wcnn.io.writing import write_atomic
from wcnn_export.folding.fold import to_graph
from wcnn_runtime.bench import speed
from wcnn_runtime.bench.memory import Peak, measure_peaks

_USUAL = speed._WARM_UP_SECONDS, speed._DEFAULT_SECONDS


@pytest.fixture(scope="session", autouse=True)
def _each_network_is_traced_once(tmp_path_factory):
    """Tracing takes seconds, and many tests export the same network. All workers share a folder."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "traces"
    folder.mkdir(exist_ok=True)

    def cached(*arguments):
        try:
            torch.save(arguments, saved := io.BytesIO())
        except (pickle.PicklingError, AttributeError):  # a class of one test's own
            return to_graph(*arguments)
        path = folder / hashlib.sha256(saved.getbuffer()).hexdigest()
        if not path.exists():
            write_atomic(path, to_graph(*arguments).SerializeToString())
        return onnx.load_model_from_string(path.read_bytes())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wcnn_export.sources.network.to_graph", cached)
        yield


@pytest.fixture(scope="session", autouse=True)
def _timing_is_brief():
    """No test asserts a speed, and measuring memory starts a process for each model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(speed, "_WARM_UP_SECONDS", 0.01)
        patch.setattr(speed, "_DEFAULT_SECONDS", 0.2)
        patch.setattr("wcnn_export.targets.timing._TIMED_RUNS", 10)
        patch.setattr(speed, "measure_peaks", lambda _, b, __: dict.fromkeys(b, Peak(None, None)))
        yield


@pytest.fixture(autouse=True)
def _in_full_where_marked(request, monkeypatch):
    if any(map(request.node.get_closest_marker, ("gpu", "slow", "measures_memory"))):
        monkeypatch.setattr(speed, "measure_peaks", measure_peaks)
        monkeypatch.setattr(speed, "_WARM_UP_SECONDS", _USUAL[0])
        monkeypatch.setattr(speed, "_DEFAULT_SECONDS", _USUAL[1])


@pytest.fixture
def brief_int8(monkeypatch):
    """For tests of a file's form. A random network misses classes, which starts a long search."""
    monkeypatch.setattr("wcnn_export.passes.int8.search._HEADROOMS", ())
    monkeypatch.setattr("wcnn_export.passes.int8.judge._PERTURBED_IMAGES", 4)
