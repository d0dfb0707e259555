"""Whatever is made from an ONNX file, or `--like` one, suits that file's unchanged client."""

from dataclasses import dataclass, replace

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper
from PIL import Image

import wcnn
from tests.support import fails, succeeds
from tests.toy_models import colour_model, graph_model, linear_model
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_export.drop_in import DropIn
from wcnn_runtime import open_engine, predict

SIDE = 32
# Each has its own brightness too, for a grey camera.
PAINTS = {"ok": (250, 210, 40), "defect": (20, 60, 150), "dirt": (200, 30, 190)}
LUMA = np.array([0.299, 0.587, 0.114])
LEVELS = {"normalised": (0.45, 0.25), "0 to 255": (0, 1 / 255), "bytes": (0, 1 / 255)}


@dataclass(frozen=True)
class Service:
    """Someone's classifier of paints, and their client, which knows nothing of wcnn."""

    layout: str = "NCHW"
    colours: str = "rgb"
    levels: str = "normalised"
    batch: int | str = "batch"
    ending: str = "logits"
    shape: str = "flat"
    features: bool = False

    @property
    def classes(self):
        return list(PAINTS)[: 2 if self.ending.startswith("one") else 3]

    def feed(self, pixels):
        mean, std = LEVELS[self.levels]
        by_colours = {"rgb": pixels, "bgr": pixels[..., ::-1], "grey": pixels @ LUMA[:, None]}
        levels = (by_colours[self.colours] / 255 - mean) / std
        arranged = levels.transpose(0, 3, 1, 2) if self.layout == "NCHW" else levels
        return np.rint(arranged).astype("u1") if self.levels == "bytes" else arranged.astype("f4")

    def write(self, path):
        paints = np.array([PAINTS[name] for name in self.classes])[:, None, None]
        scale = 1 / (255 * LEVELS[self.levels][1])
        centres = self.feed(paints).reshape(len(paints), -1).astype(float) / scale / 60
        channels = centres.shape[1]
        weights, bias = 2 * centres, -np.square(centres).sum(axis=1)  # the nearest paint wins
        if self.ending.startswith("one"):
            weights, bias = weights[1:] - weights[:1], bias[1:] - bias[:1]
        width = len(weights)
        eye = np.eye(channels)[..., None, None]
        constants = {"a": eye / scale / 60, "lift": [3] * channels, "b": eye, "w": weights}
        constants["c"] = bias - 3 * weights.sum(axis=1)
        last = {"softmax": "Softmax", "log-softmax": "LogSoftmax", "one sigmoid": "Sigmoid"}
        perm = (0, 3, 1, 2) if self.layout == "NHWC" else (0, 1, 2, 3)
        node = helper.make_node
        nodes = [
            node("Cast", ["pixel_values"], ["floats"], to=onnx.TensorProto.FLOAT),
            node("Transpose", ["floats"], ["images"], perm=perm),
            node("Conv", ["images", "a", "lift"], ["first"]),
            node("Relu", ["first"], ["active"]),
            node("Conv", ["active", "b"], ["second"]),
            node("GlobalAveragePool", ["second"], ["pooled"]),
            node("Flatten", ["pooled"], ["features"]),
            node("Gemm", ["features", "w", "c"], ["logits"], transB=1),
            node(last.get(self.ending, "Identity"), ["logits"], ["scores"]),
            {
                "flat": node("Identity", ["scores"], ["probs"]),
                "maps": node("Unsqueeze", ["scores", "axes"], ["probs"]),
                "squeezed": node("Squeeze", ["scores"], ["probs"]),
            }[self.shape],
        ]
        arrays = {name: np.asarray(each, "f4") for name, each in constants.items()}
        arrays |= {"axes": np.array([2, 3])} if self.shape == "maps" else {}
        fed = self.feed(np.zeros((1, SIDE, SIDE, 3)))
        declare = helper.make_tensor_value_info
        kind = helper.np_dtype_to_tensor_dtype(fed.dtype)
        dims = {"flat": [self.batch, width], "maps": [self.batch, width, 1, 1], "squeezed": None}
        outputs = [declare("probs", onnx.TensorProto.FLOAT, dims[self.shape])]
        outputs += [declare("features", 1, [self.batch, channels])] * self.features
        inputs = [declare("pixel_values", kind, [self.batch, *fed.shape[1:]])]
        tensors = [numpy_helper.from_array(array, name) for name, array in arrays.items()]
        graph = helper.make_graph(nodes, "paints", inputs, outputs, tensors)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        model.doc_string, model.model_version = "Line 4", 7
        helper.set_model_props(model, {"owner": "QA", "names": repr(self.classes)})
        onnx.save(model, path)
        return path

    @property
    def flags(self):
        mean, std = LEVELS[self.levels]
        order = "bgr" if self.colours == "bgr" else None
        scaling = {"mean": mean, "std": std, "scale_twice": self.levels == "normalised"}
        return scaling | {"crop_fraction": 0.8, "channel_order": order}

    def outputs(self, path, name):
        pixels = picture(name, 99)[None].repeat(1 if self.batch == "batch" else self.batch, axis=0)
        session = onnxruntime.InferenceSession(path)
        return session.run(None, {"pixel_values": self.feed(pixels)})

    def answer(self, probs):
        """Read the scores as their kind demands, and insist that they are of that kind."""
        row = probs.reshape(-1, 1 if self.ending.startswith("one") else 3)[0]
        if self.ending == "one sigmoid":
            assert 0 <= row[0] <= 1
        if self.ending.startswith("one"):
            return self.classes[int(row[0] > (0.5 if self.ending == "one sigmoid" else 0))]
        if self.ending != "logits":
            shares = row if self.ending == "softmax" else np.exp(row)
            assert shares.sum() == pytest.approx(1, abs=0.01)
        return self.classes[row.argmax()]


def picture(name, seed):
    noise = np.random.default_rng(seed).integers(-5, 6, (SIDE, SIDE, 3))
    return (PAINTS[name] + noise).astype(np.uint8)


def student(path, service, size=24):
    """Another network for the same paints: sorted classes, ImageNet's levels, logits."""
    classes = sorted(service.classes)
    paints = np.array([PAINTS[name] for name in classes], float)
    paints = (paints @ LUMA[:, None]).repeat(3, axis=1) if service.colours == "grey" else paints
    inputs = wcnn.Preprocessing()
    centres = (paints / 255 - inputs.mean) / inputs.std
    return linear_model(path, 2 * centres, -np.square(centres).sum(1), classes=classes, size=size)


def our_answer(path, pixels):
    with open_engine(path) as engine:
        return predict(engine, pixels).predictions[0].top[0].label


def declared(path):
    model = onnx.load(path)
    metadata = {e.key: e.value for e in model.metadata_props if e.key != "wcnn.card"}
    tensors = [(each.name, each.type) for each in (*model.graph.input, *model.graph.output)]
    return tensors, metadata, model.doc_string, model.model_version


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    root = tmp_path_factory.mktemp("frames")
    for count, name in ((c, n) for c in (2, 3) for n in list(PAINTS)[:c]):
        (root / f"{count}/{name}").mkdir(parents=True)
        for seed in range(24):
            Image.fromarray(picture(name, seed)).save(root / f"{count}/{name}/{seed}.png")
    return root


SERVICES = st.builds(
    Service,
    layout=st.sampled_from(["NCHW", "NHWC"]),
    colours=st.sampled_from(["rgb", "bgr", "grey"]),
    levels=st.sampled_from(list(LEVELS)),
    batch=st.sampled_from(["batch", 1, 3]),
    ending=st.sampled_from(["logits", "softmax", "log-softmax", "one sigmoid", "one logit"]),
    shape=st.sampled_from(["flat", "maps", "squeezed"]),
)


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
@settings(max_examples=12)
@example(Service("NHWC", "bgr", "bytes", 3, "one sigmoid"))
@example(Service("NHWC", "grey", "0 to 255", 1, "softmax", "squeezed"))
@example(Service(ending="softmax", features=True))
@given(SERVICES)
def test_an_unchanged_client_gets_the_right_answers(frames, tmp_path_factory, service):
    folder = tmp_path_factory.mktemp("service")
    source, like = service.write(folder / "theirs.onnx"), folder / "baseline.onnx"
    export_model(source, like, ExportOptions(**service.flags))
    images = {"calibration": frames / str(len(service.classes))}
    int8, lock = images | {"precision": "int8"}, {"phase_lock": True, "like": like}
    candidates = [
        (source, service.flags | flags)
        for flags in ({"precision": "fp16"}, int8, lock, lock | int8, images | {"recall": "ok=80"})
    ]
    if not service.features:
        another = student(folder / "student.onnx", service)
        candidates += [(another, {"like": like}), (another, lock | {"precision": "fp16"})]
    for model, flags in candidates:
        export_model(model, made := folder / "made.onnx", ExportOptions(**flags))
        assert declared(made) == declared(source)
        for name in service.classes:
            before, after = (service.outputs(file, name) for file in (source, made))
            assert [(a.shape, a.dtype) for a in after] == [(a.shape, a.dtype) for a in before]
            assert service.answer(after[0]) == name
            assert our_answer(made, picture(name, 0)) == name
            for new, old in zip(after[1:], before[1:], strict=True):
                np.testing.assert_allclose(new, old, atol=0.2)


@pytest.fixture
def served(tmp_path):
    service = Service("NHWC", "bgr", ending="softmax")
    export_model(
        service.write(tmp_path / "a.onnx"), tmp_path / "b.onnx", ExportOptions(**service.flags)
    )
    return tmp_path / "b.onnx"


def test_exports_lock_changes_only_the_size(served, tmp_path):
    succeeds(export, served, "--phase-lock", "--out", tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    assert session.get_inputs()[0].shape == ["batch", 40, 40, 3]
    fed = Service("NHWC", "bgr").feed(np.full((1, 40, 40, 3), PAINTS["defect"]))
    assert session.run(["probs"], {"pixel_values": fed})[0].argmax() == 1


@pytest.mark.parametrize("flags", [("--input", "float32"), ("--frame", "40x48")])
def test_a_flag_asks_for_our_interface(served, tmp_path, flags):
    succeeds(export, served, *flags, "--out", tmp_path / "m.onnx")
    assert [name for name, _ in declared(tmp_path / "m.onnx")[0]] == ["images", "logits"]


def test_a_lock_within_the_size_is_not_added_twice(served, tmp_path):
    succeeds(export, served, "--phase-lock", "--like", served, "--out", tmp_path / "m.onnx")
    fails(
        export, tmp_path / "m.onnx", "--phase-lock", "--out", tmp_path / "n.onnx", saying="already"
    )
    card = export_model(tmp_path / "m.onnx", tmp_path / "n.onnx", ExportOptions(precision="fp16"))
    assert card.preprocessing.size == (SIDE, SIDE)


def test_a_new_class_follows_the_old_ones(tmp_path):
    service = Service(ending="one sigmoid")
    export_model(
        service.write(tmp_path / "a.onnx"),
        like := tmp_path / "b.onnx",
        ExportOptions(**service.flags),
    )
    new = student(tmp_path / "new.onnx", Service())
    said = succeeds(export, new, "--like", like, "--out", tmp_path / "m.onnx").stderr
    assert "from index 2: 'dirt'" in said
    assert [service.outputs(tmp_path / "m.onnx", name)[0].argmax() for name in PAINTS] == [0, 1, 2]


def test_the_clients_picture_keeps_its_scale(tmp_path):
    """A network that crops more than the client must not be shown the client's edges."""
    like = colour_model(tmp_path / "like.onnx", size=64)
    options = ExportOptions(mean=0, std=1, crop_fraction=0.5, labels=tmp_path / "names", like=like)
    (tmp_path / "names").write_text("red\ngreen\nblue")
    export_model(colour_model(tmp_path / "a.onnx", card=False), tmp_path / "m.onnx", options)
    pixels = np.full((64, 64, 3), (255, 0, 0), np.uint8)
    pixels[16:48, 16:48] = 0, 60, 0
    assert our_answer(tmp_path / "m.onnx", pixels) == "green"


def test_what_cannot_be_matched_is_said_first(served, tmp_path):
    out = "--out", tmp_path / "m.onnx"
    colours = colour_model(tmp_path / "c.onnx")
    fails(export, colours, "--like", served, *out, saying="has the class 'ok'")
    fails(export, colours, "--like", tmp_path / "a.onnx", *out, saying="no export with a card")
    fails(export, colours, "--like", served, "--out", served, saying=str(served))
    service = Service(features=True)
    export_model(service.write(tmp_path / "a.onnx"), served, ExportOptions(**service.flags))
    said = succeeds(export, student(tmp_path / "s.onnx", service), "--like", served, *out).stderr
    assert said.index("cannot give the output 'features'") < said.index("Verified")


def test_verification_feeds_the_result_as_its_sources_client_would(served, tmp_path, monkeypatch):
    """This result is true to its own card, which says RGB, and so passes every other check."""
    real = DropIn.rewrite

    def rewrite_as_rgb(self, proto):
        return real(replace(self, signature=replace(self.signature, channel_order="rgb")), proto)

    monkeypatch.setattr(DropIn, "rewrite", rewrite_as_rgb)
    flags = "--precision", "fp16", "--out", tmp_path / "m.onnx"
    fails(export, served, *flags, saying=["verification failed", "a client of"])
    assert not (tmp_path / "m.onnx").exists()


@pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")
def test_an_engine_keeps_the_size_and_the_order_of_classes(rtx, served, tmp_path):
    options = ExportOptions(like=served, phase_lock=True, engine="trt-rtx", precision="fp16")
    card = export_model(student(tmp_path / "s.onnx", Service()), tmp_path / "m.engine", options)
    assert (card.preprocessing.size, card.classes) == ((SIDE, SIDE), tuple(PAINTS))


@pytest.mark.parametrize("dtype", ["float16", "float64", "uint8"])
def test_another_network_gives_the_sources_number_format(tmp_path, dtype):
    to_float = {"to": onnx.TensorProto.FLOAT}
    nodes = [("Cast", "x", "f", to_float), ("GlobalAveragePool", "f", "p", {})]
    nodes += [("Flatten", "p", "l", {}), ("Softmax", "l", "s", {})]
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    nodes.append(
        ("QuantizeLinear", "s step zero", "y", {})
        if dtype == "uint8"
        else ("Cast", "s", "y", {"to": kind})
    )
    constants = {"step": np.float32(1 / 255), "zero": np.uint8(0)}
    source = graph_model(
        tmp_path / "a.onnx", nodes, constants, dtype=dtype, names='["red", "green", "blue"]'
    )
    export_model(source, like := tmp_path / "b.onnx", ExportOptions(mean=0, std=1 / 255))
    export_model(colour_model(tmp_path / "c.onnx"), tmp_path / "m.onnx", ExportOptions(like=like))
    fed = np.zeros((1, 3, 32, 32), dtype)
    fed[:, 1] = 255
    (scores,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(["y"], {"x": fed})
    assert scores.dtype == dtype
    assert scores[0] / (255 if dtype == "uint8" else 1) == pytest.approx([0, 1, 0], abs=0.03)


@pytest.mark.parametrize(("margin", "answers"), [(0, ["new", "new"]), (1, ["red", "new"])])
def test_a_new_class_must_lead_by_its_margin(tmp_path, margin, answers):
    old = linear_model(tmp_path / "old.onnx", np.eye(3)[:2], classes=["red", "green"])
    new = linear_model(tmp_path / "new.onnx", np.eye(3)[::-1], classes=["new", "green", "red"])
    card = export_model(new, tmp_path / "m.onnx", ExportOptions(like=old, new_class_margin=margin))
    images = np.float32([[2, 0, 2.9], [2, 0, 3.1]])[..., None, None] + np.zeros((16, 16), "f4")
    with open_engine(tmp_path / "m.onnx") as engine:
        assert [card.classes[k] for k in engine(images).argmax(axis=1)] == answers
    flags = "--new-class-margin", 1, "--out", tmp_path / "m.onnx"
    fails(export, new, *flags, saying="needs --like")
