import json
import os
import shutil

import pytest

from tests.support import fails, once, run, succeeds, write_images
from tests.toy_models import RGB, colour_model, constant_model, jumpy_model, linear_model
from wcnn.concurrency import prefetch_map
from wcnn.data import transforms
from wcnn_runtime import BenchOptions, benchmark, load_results
from wcnn_runtime.bench.memory import measure_peaks
from wcnn_runtime.cli.bench import bench
from wcnn_runtime.engines.protocol import EngineOptions

QUICK = ["--batch", 1, "--runs", 10, "--device", "cpu"]
IMAGENET = ["--mean", "0.485,0.456,0.406", "--std", "0.229,0.224,0.225"]


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr("wcnn_runtime.bench.speed._WARM_UP_SECONDS", 0)


def measure(models, data, **options):
    return benchmark(
        models, BenchOptions(data=data, batches=(1,), runs=10, device="cpu", **options)
    )


@pytest.mark.measures_memory
def test_one_table_and_a_json_file(twin_onnx, colours, tmp_path):
    models = [colour_model(tmp_path / "colour.onnx"), twin_onnx]
    result = succeeds(
        bench,
        *models,
        *once(*QUICK, "--batch", "1,4"),
        "--threads",
        1,
        "--data",
        colours,
        "--ten-crop",
        "--details",
        "--json",
        tmp_path / "r.json",
    )
    assert "12 images from" in result.stdout
    assert "(the test split)" in result.stdout
    results = load_results(tmp_path / "r.json")
    colour, twin = results.models
    assert (colour.name, twin.name, twin.provider) == ("colour", "twin", "CPUExecutionProvider")
    assert colour.quality.top1.value == colour.quality.ten_crop_top1.value == 1
    assert [(speed.batch, speed.runs) for speed in twin.speeds] == [(1, 10), (4, 10)]
    for speed in twin.speeds:
        assert 0 < speed.median_ms.low <= speed.median_ms.value <= speed.p99_ms
        assert speed.images_per_second == pytest.approx(1000 * speed.batch / speed.median_ms.value)
        assert speed.peak_gpu_mib is speed.with_transfers_ms is None
    assert twin.speeds[0].peak_host_mib > colour.speeds[0].peak_host_mib + 20
    assert results.machine.versions.keys() >= {"python", "wcnn"}
    assert succeeds(bench, tmp_path / "r.json", "--details").stdout == result.stdout


def test_quick_results_say_what_they_cover(colours, tmp_path):
    saved, page = tmp_path / "r.json", tmp_path / "r.html"
    outputs = ["--json", saved, "--html", page, "--examples", 6]
    model = jumpy_model(tmp_path / "jumpy.onnx")
    result = succeeds(bench, model, *QUICK, "--data", colours, "--quick", *outputs)
    assert "whole-pixel diagonal shifts up to 4 px" in result.stdout
    quality = load_results(saved).models[0].quality
    assert {name: len(curve) for name, curve in quality.kl_curves.items()} == {"diagonal": 5}
    assert min(image.shift_px for image in quality.least_steady) == 1
    assert "horizontal" not in page.read_text()


def test_peak_memory_grows_with_the_batch(tmp_path):
    peaks = measure_peaks(
        colour_model(tmp_path / "m.onnx", size=256), [64, 1], EngineOptions(device="cpu")
    )
    assert peaks[64].host_mib - peaks[1].host_mib > 45  # the input alone takes 48 MiB


def test_verdicts_and_the_constant_classifier(colours, tmp_path):
    jumpy, constant = (
        jumpy_model(tmp_path / "jumpy.onnx"),
        constant_model(tmp_path / "constant.onnx"),
    )
    models = [jumpy, constant, colour_model(tmp_path / "colour.onnx"), jumpy]
    first, constant, colour, again = measure(models, colours / "train", examples=6).models
    assert first.quality.flip_rate.low > 0.3
    assert (constant.quality.flip_rate.value, constant.quality.kl.value) == (0, 0)
    assert constant.quality.flip_rate.high > 0
    assert constant.quality.consistency.value == 1
    assert constant.quality.top1.value == pytest.approx(1 / 3)
    assert (constant.comparison.verdict, constant.comparison.accuracy_verdict) == (
        "cannot tell",
        "cannot tell",
    )
    assert (colour.comparison.verdict, colour.comparison.accuracy_verdict) == (
        "steadier",
        "more accurate",
    )
    assert colour.comparison.flip_rate_difference.value == pytest.approx(
        -first.quality.flip_rate.value
    )
    assert colour.comparison.normalised_flip_rate.value == 0
    # Pairing: a model differs from itself by exactly nothing, however wide its own interval.
    assert again.comparison.verdict == "cannot tell"
    assert (
        again.comparison.flip_rate_difference.high == again.comparison.flip_rate_difference.low == 0
    )
    assert again.comparison.normalised_flip_rate.low == 100

    rates = [image.flip_rate for image in first.quality.least_steady]
    assert rates == sorted(rates, reverse=True)
    assert len(rates) == 6
    assert all(image.before != image.after for image in first.quality.least_steady)


def test_less_steady_and_too_few_images_to_tell(colours, tmp_path):
    models = [constant_model(tmp_path / "a.onnx"), jumpy_model(tmp_path / "b.onnx")]
    compared = measure(models, colours).models[1].comparison
    assert (compared.verdict, compared.normalised_flip_rate) == ("less steady", None)
    few = measure(models, colours, limit=6)
    assert (few.data.images, few.data.available) == (6, 12)
    assert few.models[1].comparison.verdict == "cannot tell"


def test_each_image_is_decoded_once_for_a_size_and_a_damaged_one_is_named_or_skipped(
    colours, tmp_path, monkeypatch
):
    data = shutil.copytree(colours / "test", tmp_path / "data")
    (data / "green/2.png").write_bytes(b"\x89PNG damaged")
    models = [colour_model(tmp_path / "a.onnx"), constant_model(tmp_path / "b.onnx", size=24)]
    fails(
        bench,
        models[0],
        *QUICK,
        "--data",
        data,
        "--json",
        tmp_path / "r.json",
        saying=["2.png", "--skip-bad"],
    )
    assert load_results(tmp_path / "r.json").unfinished == "an image or a clip could not be read"

    decoded, load = [], transforms.decode_image
    monkeypatch.setattr(
        transforms, "decode_image", lambda *given: decoded.append(given) or load(*given)
    )
    results = measure([*models, colour_model(tmp_path / "c.onnx")], data, skip_bad=True)
    assert len(decoded) == len(set(decoded)) == 11 * 2 + 1
    assert (results.data.images, results.data.skipped) == (11, 1)
    assert [model.quality.top1.value for model in results.models] == pytest.approx([1, 4 / 11, 1])


def test_loading_threads_keep_the_order():
    assert list(prefetch_map(str, range(50))) == list(map(str, range(50)))


def test_anyones_classifier(colours, tmp_path):
    (tmp_path / "labels.txt").write_bytes("\r\n".join(RGB).encode("utf-8-sig"))
    models = [
        jumpy_model(tmp_path / "ours.onnx"),
        jumpy_model(tmp_path / "fixed.onnx", card=False, batch=5),
        jumpy_model(tmp_path / "keras.onnx", card=False, layout="NHWC", softmax=True),
    ]
    fails(bench, *models, *QUICK, "--data", colours, saying="give --mean, --std and --labels")
    result = succeeds(
        bench,
        *models,
        *QUICK,
        "--data",
        colours,
        *IMAGENET,
        "--labels",
        tmp_path / "labels.txt",
        "--json",
        tmp_path / "r.json",
    )
    assert "fixed takes 5 to 5 images a call" in result.stdout
    ours, *others = (model.quality for model in load_results(tmp_path / "r.json").models)
    for other in others:
        assert (other.top1, other.flip_rate) == (ours.top1, ours.flip_rate)
        assert other.kl.value == pytest.approx(ours.kl.value, rel=1e-2)
    (tmp_path / "labels.txt").write_text("background\nred\ngreen\nblue")
    fails(
        bench,
        models[1],
        "--data",
        colours,
        *IMAGENET,
        "--labels",
        tmp_path / "labels.txt",
        saying="names 4 classes",
    )


def test_a_flat_folder_with_a_label_file(colours, tmp_path):
    (tmp_path / "val").mkdir()
    for name in RGB:
        shutil.copy(colours / "test" / name / "0.png", tmp_path / "val" / f"{name} 1.png")
    (tmp_path / "val.csv").write_text(
        "image;class\nred 1.png;red\ngreen 1.png;green\nblue 1.png;red\n"
    )
    results = measure(
        [colour_model(tmp_path / "m.onnx")], tmp_path, label_file=tmp_path / "val.csv"
    )
    assert (results.data.split, results.models[0].quality.top1.value) == ("val", 2 / 3)


def test_gates(colours, tmp_path):
    saved = tmp_path / "r.json"
    result = run(
        bench,
        jumpy_model(tmp_path / "m.onnx"),
        *QUICK,
        "--data",
        colours,
        "--json",
        saved,
        "--min-top1",
        99,
    )
    assert result.exit_code == 3
    assert "below --min-top1 99" in result.stderr
    succeeds(bench, saved, "--min-top1", 0, "--max-flip-rate", "100%", "--max-latency-ms", 1e9)
    fails(bench, saved, "--max-flip-rate", 1, saying="above --max-flip-rate 1")
    fails(bench, saved, "--max-latency-ms", 0, saying="above --max-latency-ms 0")
    fails(bench, saved, "--min-top1", 0.8, saying="write 80")
    fails(bench, saved, "--max-latency-ms", "nan", saying="finite")
    fails(bench, tmp_path / "m.onnx", "--min-top1", 50, saying="--data")


def test_bad_requests(colours, tmp_path):
    model = colour_model(tmp_path / "m.onnx")
    write_images(tmp_path / "data", ["red/a.png", "purple/a.png"])
    fails(
        bench,
        model,
        "--data",
        tmp_path / "data",
        "--limit",
        1,
        saying="does not know the class 'purple'",
    )
    fails(bench, model, "--batch", 10**8, saying="out of range")
    fails(bench, model, "--batch", "1,x", saying="such as 1,32")
    fails(bench, model, "--json", model, saying="is also an input")
    fails(bench, model, "--mean", "123.7,116.3,103.5", saying="divide by 255")
    fails(bench, "--json", model, colour_model(tmp_path / "b.onnx"), saying="another kind of file")
    fails(bench, model, "--html", tmp_path / "data/red/a.png", saying="another kind of file")
    os.mkfifo(tmp_path / "pipe")
    fails(bench, model, "--json", tmp_path / "pipe", saying="not a regular file")
    fails(bench, ".", saying="is a folder")
    for idle in (["--limit", 5], ["--cuda-graphs"], ["--input-size", 99], ["--mean", 0.5]):
        fails(bench, model, *idle, saying=idle[0])
    broken = linear_model(tmp_path / "nan.onnx", [[float("nan")] * 3] * 3)
    fails(bench, broken, *QUICK, "--data", colours, saying="not finite")
    (tmp_path / "r.json").write_text(json.dumps({"format": "wcnn-results", "format_version": 99}))
    fails(bench, tmp_path / "r.json", saying="upgrade wcnn")
    fails(bench, tmp_path / "r.json", model, saying="cannot be measured again")


@pytest.mark.parametrize("flags", [["--device", "cuda"], ["--provider", "tensorrt"]])
def test_a_gpu_that_is_not_there(tmp_path, flags, no_gpu):
    fails(
        bench,
        colour_model(tmp_path / "m.onnx"),
        *flags,
        "--json",
        tmp_path / "r.json",
        saying=["needs an NVIDIA GPU", "--device cpu"],
    )
    assert not (tmp_path / "r.json").exists()
