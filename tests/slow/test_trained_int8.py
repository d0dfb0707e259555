"""A trained inspector keeps its defects in INT8, though they are 1% of the calibration images."""

import shutil

import numpy as np
import pytest

from tests.support import require_hub, shared
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import open_engine, predict
from wcnn_training import TrainOptions, train

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    shutil.unpack_archive(shared("data/solar-cells.tar.gz"), folder)
    require_hub("timm/resnet18.a1_in1k")
    recipe = {"model": "resnet18", "pretrained": True, "image_size": 96, "augment": "none"}
    trained = train(TrainOptions(data=folder / "cells", out=folder / "run", epochs=3, **recipe))
    export_model(trained, folder / "fp32.onnx")
    return folder


def share_called_defective(model, files):
    with open_engine(model, device="cpu") as engine:
        answers = predict(engine, files).predictions
    return np.mean([each.top[0].label == "defective" for each in answers])


@pytest.mark.parametrize("is_labelled", [True, False])
@pytest.mark.parametrize("layout", ["cpu", "gpu"])
def test_the_recall_of_defects_stays(cells, tmp_path, layout, is_labelled):
    good, defective = (sorted(cells.glob(f"cells/test/{k}/*")) for k in ("good", "defective"))
    for file in [*good[:594], *defective[:6]]:
        into = tmp_path / "line" / (file.parent.name * is_labelled)
        into.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, into)
    options = ExportOptions(precision="int8", int8_for=layout, calibration=tmp_path / "line")
    export_model(cells / "fp32.onnx", tmp_path / "int8.onnx", options)
    files = cells / "fp32.onnx", tmp_path / "int8.onnx"
    before, after = (share_called_defective(file, defective[6:]) for file in files)
    print(f"recall {before:.1%} in fp32, and {after:.1%} in INT8")
    assert before > 0.5
    assert after > before - 0.03
