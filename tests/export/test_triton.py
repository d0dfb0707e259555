import pytest

import wcnn
from wcnn.spec import parse_name
from wcnn_export import ExportOptions
from wcnn_export.targets.triton import TritonModel


def triton_model(repository, classes=("a\nb", '"c"'), name='x" y', **options):
    card = wcnn.ModelCard(spec=parse_name("resnet18", len(classes)), classes=classes)
    return TritonModel(repository, name, card, ExportOptions(**options))


def test_config_and_labels(tmp_path):
    model = triton_model(tmp_path, engine="trt", batch_profile=(1, 4, 16))
    model.write_config()
    assert model.model_path == tmp_path / "x__y/1/model.plan"
    assert (tmp_path / "x__y/labels.txt").read_text() == 'a b\n"c"\n'
    config = (tmp_path / "x__y/config.pbtxt").read_text()
    for line in ('name: "x__y"', 'platform: "tensorrt_plan"', "max_batch_size: 16", "dims: [ 2 ]"):
        assert line in config


def test_a_second_export_adds_a_version_unless_the_interface_changed(tmp_path):
    first = triton_model(tmp_path)
    first.write_config()
    first.model_path.parent.mkdir()
    assert triton_model(tmp_path).model_path == tmp_path / "x__y/2/model.onnx"
    with pytest.raises(wcnn.WcnnError, match=r"labels\.txt: differs"):
        triton_model(tmp_path, classes=("d", "e"))
