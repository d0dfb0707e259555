from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

import wcnn
from tests.support import IS_STRICT, scrambled
from wcnn.errors import WcnnError
from wcnn_export import ExportOptions, export_model
from wcnn_runtime.engines.cuda import find_gpu, require_gpu

pytest_plugins = ["tests.savings"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "slow":
            item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            require_gpu("this test", "run `make gpu-check` on a machine that has one")
        except WcnnError as error:
            pytest.skip(str(error))


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Without the test's name, which an expected word could match in any message with a path."""
    return tmp_path_factory.mktemp("0")


@pytest.fixture
def no_gpu():
    if find_gpu():
        pytest.skip("checks what happens on a machine without a GPU")


@pytest.fixture(scope="session")
def colours(tmp_path_factory):
    """A data set root with noisy red, green and blue squares."""
    root = tmp_path_factory.mktemp("colours")
    random = np.random.default_rng(0)
    for split, count in (("train", 7), ("val", 3), ("test", 4)):
        for channel, name in enumerate(("red", "green", "blue")):
            (root / split / name).mkdir(parents=True)
            for number in range(count):
                pixels = random.integers(0, 100, (20, 24, 3), dtype=np.uint8)
                pixels[..., channel] += 150
                Image.fromarray(pixels).save(root / split / name / f"{number}.png")
    return root


@pytest.fixture(scope="session")
def twin_checkpoint(tmp_path_factory):
    model = scrambled("resnet18-cwcnn", 3)
    path = tmp_path_factory.mktemp("twin") / "model.safetensors"
    preprocessing = wcnn.Preprocessing(size=(32, 32))
    wcnn.save(model, path, classes=("blue", "green", "red"), preprocessing=preprocessing)
    return path


@pytest.fixture(scope="session")
def twin_onnx(twin_checkpoint):
    path = twin_checkpoint.with_name("twin.onnx")
    export_model(wcnn.load(twin_checkpoint), path, ExportOptions(form="separable", device="cpu"))
    return path


@pytest.fixture
def rtx():
    assert not IS_STRICT or find_spec("tensorrt_rtx"), "CI must build real engines"
    return pytest.importorskip(
        "tensorrt_rtx", reason="TensorRT for RTX has no build for this system"
    )


@pytest.fixture
def fake_cuda(monkeypatch, no_gpu):
    pytest.importorskip("cuda.bindings.runtime")
    from tests.fake_device import FakeCuda

    fake = FakeCuda()
    monkeypatch.setattr("wcnn_runtime.engines.cuda.bindings", lambda: fake)
    yield fake
    assert fake.live == {}, "GPU resources were left behind"
