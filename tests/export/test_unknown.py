"""--unknown, from the export to the answers, the bench, the clients and the engines."""

import csv
import json
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs
from onnxruntime.quantization import quantize_dynamic
from PIL import Image, ImageFilter

import wcnn
from tests.export.test_drop_in import Service, declared
from tests.pictures import save
from tests.support import SAMPLES, fails, succeeds
from tests.toy_models import RGB, colour_model, graph_model
from wcnn.card import TrainingInfo
from wcnn.data.seen import hash_files, record_seen
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export, inspect
from wcnn_export.graph import card_of, with_card
from wcnn_export.passes.unknown.distances import choose_distance
from wcnn_export.passes.unknown.output import choose_threshold
from wcnn_runtime import Smoother, load_results, open_engine, predict
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.cli.predict import predict as predict_command
from wcnn_runtime.inference.predict import PREDICTIONS

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

SIDE = 32
COLOURS = dict(zip(RGB, 60 + 130 * np.eye(3), strict=True))
YELLOW = 190, 190, 60


def scene(colour, seed):
    """Blocks of one colour, lighter and darker."""
    random = np.random.default_rng(seed)
    blocks = random.normal(0, 25, (SIDE // 4, SIDE // 4, 1)).repeat(4, 0).repeat(4, 1)
    pixels = colour + random.normal(0, 6, 3) + blocks - blocks.mean()
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def fill(folder, colours, seeds):
    for number, (name, colour) in enumerate(colours.items()):
        for seed in seeds:
            save(scene(colour, [number, seed]), folder / name / f"{seed}.png")
    return folder


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    return fill(tmp_path_factory.mktemp("known"), COLOURS, range(40))


@pytest.fixture(scope="module")
def guarded(known, tmp_path_factory):
    plain = colour_model(tmp_path_factory.mktemp("guarded") / "plain.onnx", size=SIDE)
    export_model(plain, plain.with_stem("m"), ExportOptions(unknown=0.05, calibration=known))
    return plain.with_stem("m")


def refused(file, images, **options):
    with open_engine(file, **options) as engine:
        return [each.unknown for each in predict(engine, images).predictions]


def knows_its_colours(file, **options):
    own = [scene(colour, seed) for colour in COLOURS.values() for seed in range(900, 905)]
    verdicts = refused(file, [scene(YELLOW, 0), *own], **options)
    return verdicts[0] and sum(verdicts) <= 4


def test_strangers_are_refused_and_about_the_share_of_new_known_images(guarded):
    assert all(refused(guarded, [scene(YELLOW, seed) for seed in range(20)]))
    fresh = [scene(colour, [9, seed]) for colour in COLOURS.values() for seed in range(200)]
    assert 0.01 <= np.mean(refused(guarded, fresh)) <= 0.1


def test_broken_frames_of_a_known_colour_are_refused(guarded):
    """This model's features are the mean colour, so only the pixels can tell."""
    red = COLOURS["red"]
    noise = red + np.random.default_rng(0).normal(0, 30, (SIDE, SIDE, 1))
    frames = [np.full((SIDE, SIDE, 3), red), noise.clip(0, 255)]
    frames = [Image.fromarray(each.astype(np.uint8)) for each in frames]
    frames += [scene(red, 0).filter(ImageFilter.GaussianBlur(2)), scene(red, 0)]
    assert refused(guarded, frames) == [True, True, True, False]


def test_a_saturated_frame_is_refused(tmp_path):
    """The features of grey scenes all point one way, however bright."""
    greys = fill(tmp_path / "d", dict.fromkeys(RGB, np.full(3, 150)), range(10))
    options = ExportOptions(unknown=0.05, calibration=greys)
    export_model(colour_model(tmp_path / "a.onnx", size=SIDE), tmp_path / "m.onnx", options)
    assert refused(tmp_path / "m.onnx", [scene(np.full(3, 235), 0)]) == [True]


def test_the_graph_computes_the_distance_that_set_its_threshold(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    weights = {"k": random.normal(size=(24, 3, 3, 3)), "w": random.normal(size=(3, 24))}
    nodes = [("Conv", "x k", "a", {}), ("Relu", "a", "b", {}), ("GlobalAveragePool", "b", "c", {})]
    nodes += [("Flatten", "c", "d", {}), ("Gemm", "d w", "y", {"transB": 1})]
    weights = {name: each.astype("f4") for name, each in weights.items()}
    source = graph_model(tmp_path / "a.onnx", nodes, weights, names=json.dumps(RGB))
    seen = []

    def spy(features, *more):
        seen.extend([features, choose_distance(features, *more)])
        return seen[-1]

    monkeypatch.setattr("wcnn_export.passes.unknown.output.choose_distance", spy)
    monkeypatch.setattr("wcnn_export.passes.unknown.distances._RANKS", (8,))
    monkeypatch.setattr(
        "wcnn_export.passes.unknown.pixels.Limits.terms", lambda _: np.zeros((2, 4))
    )
    data = fill(tmp_path / "d", COLOURS, range(15))
    options = ExportOptions(mean=0.5, std=0.25, unknown=0.05, calibration=data)
    assert export_model(source, tmp_path / "m.onnx", options).unknown.directions == 8
    with open_engine(tmp_path / "m.onnx") as engine:
        scores = [each.unknown_score for each in predict(engine, data).predictions]
    features, (distance, _) = seen
    np.testing.assert_allclose(np.sort(scores), np.sort(distance(features)), atol=2e-6)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=2, max_size=6).filter(lambda sizes: sum(sizes) >= 10))
def test_no_mean_or_direction_gives_an_image_away(sizes):
    classes = np.repeat(range(len(sizes)), sizes)
    features = np.random.default_rng(0).normal(size=(len(classes), 400))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    distance, held_out = choose_distance(features, classes, np.arange(len(classes)), features[:2])
    stored = np.vstack([distance.means, distance.directions.T])
    assert np.abs(features @ stored.T / np.linalg.norm(stored, axis=1)).max() < 0.75
    assert held_out.min() > 0.9  # since no image helps to fit its own distance


def test_a_rare_class_is_not_refused_for_being_unusual():
    scores = np.append(np.linspace(0, 1, 400), np.linspace(0.9, 1.5, 10))
    strata = np.repeat([0, 1], [400, 10])
    assert choose_threshold(scores, strata, 0.02) == 1.5
    assert (scores > choose_threshold(scores, np.zeros(410, int), 0.02)).sum() == 7


@pytest.mark.usefixtures("brief_int8")
@pytest.mark.parametrize(
    "flags",
    [
        "--precision fp16 --input uint8",
        "--precision int8 --int8-for cpu --frame 32x32",
        "--precision int8 --int8-for gpu --recall red=90",
    ],
)
def test_it_follows_the_other_passes(known, tmp_path, flags):
    eye = np.eye(3, dtype="f4")
    nodes = [("Conv", "x k", "a", {}), ("Conv", "a l", "b", {})]
    nodes += [("GlobalAveragePool", "b", "c", {}), ("Flatten", "c", "d", {})]
    weights = {"k": eye[..., None, None], "l": eye[..., None, None], "w": eye}
    source = graph_model(
        tmp_path / "a.onnx", [*nodes, ("Gemm", "d w", "y", {})], weights, names=json.dumps(RGB)
    )
    more = "--mean", 0.5, "--std", 0.25, "--unknown", 0.05, "--calibration", known
    succeeds(export, source, *flags.split(), *more, "--out", tmp_path / "m.onnx")
    assert knows_its_colours(tmp_path / "m.onnx")


@pytest.mark.parametrize("kind", ["convolution", "squeezed", "quantised", "fixed batch"])
def test_the_features_of_anyones_graph_are_found(known, tmp_path, kind):
    eye = np.eye(3, dtype="f4")
    pooled = [("GlobalAveragePool", "x", "a", {}), ("Flatten", "a", "b", {})]
    nodes = {
        "convolution": [
            ("Conv", "x k", "c", {}),
            ("GlobalAveragePool", "c", "d", {}),
            ("Flatten", "d", "y", {}),
        ],
        "squeezed": [pooled[0], ("Squeeze", "a", "b", {}), ("MatMul", "b w", "y", {})],
    }.get(kind, [*pooled, ("MatMul", "b w", "c", {}), ("Softmax", "c", "y", {})])
    shape = 3 if kind == "fixed batch" else "N", 3, SIDE, SIDE
    weights = {"k": eye[..., None, None]} if kind == "convolution" else {"w": eye}
    source = graph_model(tmp_path / "a.onnx", nodes, weights, shape=shape, names=json.dumps(RGB))
    if kind == "quantised":
        quantize_dynamic(source, source)
    options = ExportOptions(mean=0.5, std=0.25, unknown=0.05, calibration=known)
    export_model(source, tmp_path / "m.onnx", options)
    assert knows_its_colours(tmp_path / "m.onnx")


def test_someones_client_keeps_its_outputs_in_their_places(known, tmp_path):
    service = Service("NHWC", "bgr", "0 to 255", ending="softmax", features=True)
    source = service.write(tmp_path / "a.onnx")
    options = ExportOptions(**service.flags, unknown=0.05, calibration=known)
    export_model(source, tmp_path / "m.onnx", options)
    *same, unknown = service.outputs(tmp_path / "m.onnx", "ok")
    for found, expected in zip(same, service.outputs(source, "ok"), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert unknown.shape == (1, 1)
    export_model(tmp_path / "m.onnx", tmp_path / "off.onnx", ExportOptions(unknown=0))
    assert declared(tmp_path / "off.onnx") == declared(source)


def test_a_later_export_keeps_it_or_asks_for_it_again(guarded, known, tmp_path):
    out = "--out", tmp_path / "m.onnx"
    for flags in ([], ["--frame", "32x32"], ["--recall", "red=90", "--calibration", known]):
        succeeds(export, guarded, *flags, *out)
        assert knows_its_colours(out[1])
    fails(export, guarded, "--precision", "fp16", *out, saying="--unknown 0.05 again")
    fails(export, guarded.with_stem("plain"), "--like", guarded, *out, saying="or --unknown 0")
    succeeds(export, guarded, "--precision", "fp16", "--unknown", 0.1, "--calibration", known, *out)
    assert [each.name for each in onnx.load(out[1]).graph.output] == ["y", "unknown"]
    assert card_of(onnx.load(out[1])).unknown.share == 0.1


def test_only_a_probe_may_be_calibrated_on_what_it_learned(known, tmp_path):
    proto = onnx.load(source := colour_model(tmp_path / "a.onnx", size=SIDE))
    seen = record_seen([hash_files(sorted(known.glob("*/*")))], None)
    flags = source, "--unknown", 0.05, "--calibration", known, "--out", tmp_path / "m.onnx"
    for recipe in ("fast", "probe"):
        training = TrainingInfo(recipe=recipe, seed=0, epoch=1, epochs=1, images=120)
        onnx.save(
            with_card(proto, structs.replace(card_of(proto), seen=seen, training=training)), source
        )
        if recipe == "fast":
            fails(export, *flags, saying=["has not learned from, 0;", "--test-share"])
    assert "of 120 held-out images" in succeeds(export, *flags).stderr


def test_what_cannot_work_is_refused(known, tmp_path):
    out = "--out", tmp_path / "m.onnx"
    source = colour_model(tmp_path / "a.onnx", size=SIDE)
    fails(export, source, "--unknown", 0.02, *out, saying="needs --calibration")
    fails(export, source, "--unknown", 0.001, "--calibration", known, *out, saying="needs 1000")
    nodes = [("GlobalAveragePool", "x", "a", {}), ("Flatten", "a", "y", {})]
    headless = graph_model(tmp_path / "b.onnx", nodes, names=json.dumps(RGB))
    flags = "--mean", 0.5, "--std", 0.5, "--unknown", 0.05, "--calibration", known
    fails(export, headless, *flags, *out, saying="no linear layer")
    fails(bench, source, "--data", known, "--unknown-data", known, saying="refuses nothing")
    assert not out[1].exists()


def test_predict_and_its_files_say_unknown(guarded, tmp_path):
    images = fill(tmp_path / "d", {"a": YELLOW, "b": COLOURS["red"]}, [1])
    files = "--json", tmp_path / "a.json", "--csv", tmp_path / "a.csv"
    first, second = succeeds(
        predict_command, guarded, images, "--top", 1, *files
    ).stdout.splitlines()
    assert first.endswith("1.png: (unknown)")
    assert "1.png: red" in second
    for file in (files[1], SAMPLES / "v4/predictions.json"):
        saved = PREDICTIONS.decode(file.read_text(), file)
        assert [each.unknown for each in saved.predictions] == [True, False]
        assert [p.unknown_score > saved.unknown_above for p in saved.predictions] == [True, False]
    rows = csv.DictReader(files[3].read_text("utf-8-sig").splitlines())
    assert [row["unknown"] for row in rows] == ["1", "0"]


def test_the_smoother_holds_the_verdict_and_learns_no_class_from_it(guarded):
    smoother = Smoother()
    frames = [([5, 0], 0), *[([0, 9], 1)] * 2, *[([5, 0], 0)] * 2, *[([0, 9], 1)] * 3]
    frames += [([0, 1], 0)] * 3
    held = [(smoother.update(*frame), smoother.unknown) for frame in frames]
    assert held == [(0, False)] * 7 + [(0, True)] * 3 + [(1, False)]
    colours = [COLOURS["red"], YELLOW, COLOURS["red"], *[YELLOW] * 3]
    with open_engine(guarded) as engine:
        found = predict(engine, [scene(each, 1) for each in colours], smooth=True).predictions
    assert [each.unknown for each in found] == [False] * 5 + [True]


def test_the_bench_gives_both_rates_and_the_flips_of_the_verdict(guarded, tmp_path):
    data = fill(tmp_path / "d", COLOURS, range(50, 60))
    save(scene(YELLOW, 0), data / "green/stray.png")
    strange = fill(tmp_path / "s", {"any": YELLOW, "red": COLOURS["red"]}, range(70, 76))
    flags = "--data", data, "--unknown-data", strange, "--batch", 1, "--runs", 1
    files = "--json", tmp_path / "a.json", "--csv", tmp_path / "a.csv"
    models = guarded.with_stem("plain"), guarded
    said = succeeds(bench, *models, *flags, "--perturb", "brightness", *files).stdout
    plain, own = load_results(files[1]).models
    assert (plain.quality.refusals, plain.unknown_data) == (None, None)
    assert own.quality.refusals.refused.value == pytest.approx(np.mean(refused(guarded, data)))
    assert own.unknown_data.refused.value == pytest.approx(np.mean(refused(guarded, strange)))
    assert own.quality.refusals.flip_rate.value > own.quality.flip_rate.value
    green = next(each for each in own.quality.classes if each.name == "green")
    assert green.refused.value == pytest.approx(np.mean(refused(guarded, data / "green")))
    assert "12 of no class" in said
    rows = csv.DictReader(files[3].read_text("utf-8-sig").splitlines())
    assert [r["unknown"] for r in rows if r["file"] == "green/stray.png"] == ["0", "1"]


def test_inspect_tells_a_client_what_to_do(guarded, tmp_path):
    said = " ".join(succeeds(inspect, guarded, "--out", tmp_path).stdout.split())
    expected = json.loads((tmp_path / "expected.json").read_text())
    fed = np.fromfile(tmp_path / "input.bin", "<f4").reshape(expected["input_shape"])
    ((score,),) = onnxruntime.InferenceSession(guarded).run(["unknown"], {"x": fed})[0]
    threshold = card_of(onnx.load(guarded)).unknown.threshold
    assert f"'unknown', N x 1, is over {threshold:.6g}" in said
    assert (expected["unknown_score"], expected["unknown"]) == (pytest.approx(score), True)


def test_triton_may_gain_the_output_but_not_lose_it(guarded, tmp_path):
    flags = "--triton", tmp_path / "models", "--out", tmp_path / "m.onnx"
    for source in (guarded.with_stem("plain"), guarded, guarded):
        succeeds(export, source, *flags)
    config = (tmp_path / "models/m/config.pbtxt").read_text()
    assert 'name: "unknown"\n    data_type: TYPE_FP32\n    dims: [ 1 ]' in config
    assert "wcnn.unknown_above" in config
    fails(export, guarded.with_stem("plain"), *flags, saying="differs from what this model needs")


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_it_builds_in_tensorrt(rtx, twin_checkpoint, known, tmp_path, precision):
    options = ExportOptions(unknown=0.05, calibration=known, precision=precision, form="dense")
    options = replace(options, engine="trt-rtx", device="cpu", build_log=tmp_path / "log")
    card = export_model(wcnn.load(twin_checkpoint), tmp_path / "m.engine", options)
    assert card.unknown.images == 120
    assert "unknown" in (tmp_path / "log").read_text()


@pytest.mark.gpu
@pytest.mark.parametrize("cuda_graphs", [False, True])
@pytest.mark.parametrize("engine", ["onnx", "trt"])
def test_a_gpu_gives_the_same_verdicts(guarded, tmp_path, engine, cuda_graphs):
    if engine == "trt":
        pytest.importorskip("tensorrt")
    out = tmp_path / ("m.onnx" if engine == "onnx" else "m.engine")
    export_model(guarded, out, ExportOptions(engine=engine, device="cuda"))
    assert knows_its_colours(out, device="cuda", cuda_graphs=cuda_graphs)
