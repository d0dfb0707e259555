"""Searches that train a replacement for a model in production."""

import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import wcnn
from tests.browser import opened
from tests.export.test_drop_in import PAINTS, Service, declared, picture
from tests.pictures import save
from tests.support import fails, scrambled, succeeds
from tests.toy_models import colour_model, linear_model
from tests.tune.given import only_these
from wcnn.data.datasets import LabelledImages
from wcnn.data.selections import read_selection
from wcnn_export import ExportOptions, export_model
from wcnn_export.cli import export
from wcnn_training.cli import train
from wcnn_training.losses import Congruence, Step
from wcnn_tune import TuneOptions, checks, planning, schedule, tune
from wcnn_tune.builder import Builder
from wcnn_tune.cli import tune as command
from wcnn_tune.portfolio import PORTFOLIO, designs, variants
from wcnn_tune.splits import read_dataset
from wcnn_tune.state import STATE, Candidate, TrainingPlan

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

SERVICE = Service("NHWC", "bgr", "0 to 255", ending="softmax")


@pytest.fixture
def student(monkeypatch, tmp_path):
    """Let a search teach one small network, which then wins unless it loses something."""
    wcnn.save(scrambled("test_resnet"), weights := tmp_path / "weights.safetensors")
    monkeypatch.setattr("wcnn_training.run.initialisation.imagenet_weights", lambda _: str(weights))
    monkeypatch.setattr(planning, "time_model", timed_without_the_stock(planning.time_model))
    monkeypatch.setattr(checks, "LEAST_TO_DISTIL", 50)
    monkeypatch.setattr("wcnn_tune.search._Search._time_of", lambda *_: 0.5)
    flags = {"model": "test_resnet", "image_size": (24, 24), "recipe": "probe"}
    probe = Candidate(name="student", run="student", train=flags)

    def steps(search):
        if not search.state.has_answers:
            yield schedule.Teach(600)
        yield probe

    only_these(monkeypatch)
    monkeypatch.setattr(schedule, "_trainings", steps)
    return probe


def timed_without_the_stock(real):
    return lambda options, _named, engine: real(options, options.source, engine)


def painted(folder, names, count, flat=False):
    for name in names:
        for seed in range(count):
            file = f"{name}-{seed}.png" if flat else f"{name}/{seed}.png"
            save(Image.fromarray(picture(name, [seed, len(name)])), folder / file)
    return folder


def among_toys(monkeypatch, **toys):
    """Let a search try these weights and biases. The shorter a name, the faster its file."""
    real = Builder.export

    def export_toy(self, candidate, out, engine):
        if candidate.name == "baseline":
            return real(self, candidate, out, engine)
        linear_model(out, *toys[candidate.name])
        return "fp32"

    monkeypatch.setattr(Builder, "export", export_toy)
    monkeypatch.setattr("wcnn_tune.search._Search._time_of", lambda _, c: len(c.name) / 10)
    only_these(monkeypatch, *(Candidate(name=name) for name in toys))


def search(source, data, out, service=SERVICE):
    return tune(TuneOptions(source=source, data=data, out=out, perturb="noise", **service.flags))


def test_a_student_of_frames_suits_the_client_and_can_be_rebuilt(student, tmp_path):
    source = SERVICE.write(tmp_path / "theirs.onnx")
    tuned = search(source, painted(tmp_path / "frames", PAINTS, 24, flat=True), tmp_path / "out")
    assert tuned.chosen == "student"
    assert "changes 0.0% of the baseline's answers" in " ".join(tuned.summary)
    taught = read_selection(tmp_path / "out/parts/train-answered.json")
    assert taught.labels == tuple(file.partition("-")[0] for file in taught.files)
    plan = STATE.decode((tmp_path / "out/tuning.json").read_text(), "").plan
    options = TuneOptions(source=source, data="frames", out=tmp_path / "out", **SERVICE.flags)
    with chdir(tmp_path):
        for program, *words in map(shlex.split, Builder(options, plan).commands(student)):
            succeeds({"wcnn-train": train, "wcnn-export": export}[program], *words)
    for file in (tuned.model, tmp_path / "out/rebuilt/model.onnx"):
        assert declared(file) == declared(source)
        assert [SERVICE.answer(SERVICE.outputs(file, name)[0]) for name in PAINTS] == list(PAINTS)


def test_training_hears_the_source_on_labelled_images_and_on_frames(student, tmp_path, monkeypatch):
    student.train.update(recipe="steady", epochs=1, teacher="none")
    heard = []
    real = Congruence.__init__
    monkeypatch.setattr(
        Congruence, "__init__", lambda *given: heard.append(given[1]) or real(*given)
    )
    for number, name in enumerate(PAINTS):
        save(Image.fromarray(picture(name, number)), tmp_path / f"frames/{name}.png")
    flags = {"data": painted(tmp_path / "data", PAINTS, 8), "unlabelled": tmp_path / "frames"}
    source = SERVICE.write(tmp_path / "theirs.onnx")
    tune(
        TuneOptions(source=source, out=tmp_path / "out", perturb="noise", **flags, **SERVICE.flags)
    )
    (images,) = heard
    assert images.labels.count("") == 3
    for file, answer in zip(images.files, images.answers, strict=True):
        assert next(iter(answer)) in Path(file).with_suffix("").parts


def test_nothing_is_trained_where_the_frames_lack_a_class(student, tmp_path):
    frames = painted(tmp_path / "frames", ["ok", "defect"], 36, flat=True)
    tuned = search(SERVICE.write(tmp_path / "theirs.onnx"), frames, tmp_path / "out")
    assert "Trained nothing: your model finds 'dirt' in fewer than 5" in " ".join(tuned.summary)


def test_an_update_appends_its_class_and_never_learns_what_proved_it(student, tmp_path):
    old = Service(ending="one sigmoid")
    data = painted(tmp_path / "data", PAINTS, 16)
    tuned = search(old.write(tmp_path / "theirs.onnx"), data, tmp_path / "out", old)
    assert (tuned.chosen, tuned.unfit) == ("student", [])
    assert "the new ones follow from index 2" in " ".join(tuned.summary)
    assert "--new-class-margin 1.0" in tuned.report.read_text()
    assert [old.outputs(tuned.model, name)[0].argmax() for name in PAINTS] == [0, 1, 2]

    learned, proved = (
        set(read_selection(tmp_path / f"out/parts/{name}.json").files)
        for name in ("train", "prove")
    )
    options = TuneOptions(source=tuned.model, data=painted(data, PAINTS, 80), out="next", seed=1)
    plan, parts = planning.make_plan(options, read_dataset(options))
    assert not proved & set(parts["train"].files)
    assert learned <= set(parts["train"].files)
    assert len(parts["train"]) > 120
    assert "cannot know" not in " ".join(plan.notes)


def test_a_new_class_that_cannot_be_learned_is_refused_at_once(tmp_path):
    service = Service(ending="one logit")
    source = tmp_path / "m.onnx"
    export_model(service.write(tmp_path / "theirs.onnx"), source, ExportOptions(**service.flags))
    data = painted(painted(tmp_path / "data", ["ok", "defect"], 9), ["dirt"], 3)
    saying = ["does not know the class 'dirt'", "5 images to train on of each class"]
    fails(command, source, "--data", data, "--out", tmp_path / "out", saying=saying)


def test_the_plan_names_an_output_that_a_new_network_cannot_give(student, tmp_path):
    service = Service(features=True)
    source, data = service.write(tmp_path / "a.onnx"), painted(tmp_path / "data", PAINTS, 8)
    options = TuneOptions(source=source, data=data, out=tmp_path / "out", **service.flags)
    plan, _ = planning.make_plan(options, read_dataset(options))
    assert "cannot give your model's output 'features'" in " ".join(plan.notes)


@pytest.mark.parametrize("has_labels", [True, False])
def test_the_review_shows_the_answers_that_change(monkeypatch, tmp_path, has_labels):
    random = np.random.default_rng(0)
    for split, name, number in np.ndindex(2, 3, 12):
        colour = 150 * np.eye(3)[name] + (0, 110 * (split == 1 and name == number == 0), 0)
        pixels = (random.integers(0, 40, (16, 16, 3)) + colour).astype(np.uint8)
        place = ("red", "green", "blue")[name] + "/-"[not has_labels]
        save(
            Image.fromarray(pixels), tmp_path / f"data/{('val', 'test')[split]}/{place}{number}.png"
        )
    among_toys(monkeypatch, greener=(np.eye(3), [0, 1, 0]))
    flags = "--data", tmp_path / "data", "--out", tmp_path / "out", "--perturb", "noise"
    said = succeeds(command, colour_model(tmp_path / "m.onnx"), *flags).stdout
    assert ("mends 0 and breaks 1" if has_labels else "changes 2.8% of") in said
    with opened(tmp_path / "out/review.html", 800) as page:
        (caption,) = page.locator("#changes figcaption").all_inner_texts()
        file = f"test/red{'/-'[not has_labels]}0.png"
        assert caption.split() == ["red", "→", "green", file, "(proof)"]
        assert ("Regressions" in page.inner_text("body")) == has_labels


def test_one_sure_answer_that_the_proof_sees_change_gives_way_to_the_next(monkeypatch, tmp_path):
    """The first candidate reads one pixel, which is lit in a single sure image of test/."""
    random = np.random.default_rng(0)
    for split, name, number in np.ndindex(2, 3, 30):
        pixels = random.integers(0, 40, (16, 16, 3)) + (120 + 3 * number) * np.eye(3)[name]
        pixels[0, 0, 1] = 255 * (split == 1 and name == 0 and number == 29)
        file = tmp_path / f"data/{('val', 'test')[split]}/{name}-{number}.png"
        save(Image.fromarray(pixels.astype(np.uint8)), file)
    plain = np.eye(3)[..., None, None] + np.zeros((16, 16))
    odd = plain.copy()
    odd[1, 1, 0, 0] = 400
    among_toys(monkeypatch, odd=(odd, [0, 400 * 2.03, 0]), plain=(plain, 0))
    flags = "--data", tmp_path / "data", "--out", tmp_path / "out", "--perturb", "noise"
    said = succeeds(command, colour_model(tmp_path / "m.onnx"), *flags).stdout
    assert "Chose plain" in said
    assert "odd was chosen first, but on the proof's images sure answers of 'red' changed" in said


def test_congruence_follows_the_source_unless_a_label_contradicts_it(tmp_path):
    answers = ({"b": 0.75, "a": 0.25},) * 3 + ({},)
    images = LabelledImages(tmp_path, tuple("wxyz"), ("b", "a", "", "a"), answers=answers)
    logits = torch.zeros(4, 3, requires_grad=True)
    step = Step(logits, logits, torch.tensor([1, 0, -1, 0]), torch.arange(4), 0, 1)
    Congruence(images, "abc")(step).backward()
    pulled = torch.tensor([1 / 3 - 0.25, 1 / 3 - 0.75, 1 / 3]) / 4
    torch.testing.assert_close(logits.grad, torch.stack([pulled, 0 * pulled] * 2))


@pytest.mark.parametrize(
    ("client", "frames", "framings"),
    [
        ({"crop_fraction": 0.875}, (224, 224), {False}),
        ({}, (480, 640), {False}),
        ({}, (480, 480), {False, True}),
        ({"whole_frame": True}, (480, 640), {True}),
    ],
)
def test_a_replacement_is_trained_on_what_the_client_will_send(client, frames, framings):
    images = TrainingPlan(size=frames, is_one_size=True, client=wcnn.Preprocessing(**client))
    found = designs(PORTFOLIO, images, 9)
    assert {each.whole_frame for each in (*found, *variants(found[0], images))} == framings
    assert all(each.size[0] == each.size[1] <= 224 for each in found)
