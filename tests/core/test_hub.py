"""Weights from the Hub: pins, licences, fingerprints, and working offline."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import pytest
import safetensors.torch
import timm

import wcnn
from tests.support import ROOT, require_hub, succeeds
from wcnn.pretrained.hub import imagenet_repository, imagenet_weights, repository_of
from wcnn.pretrained.snapshot import PINS
from wcnn.pretrained.source import fingerprint, load_source
from wcnn_export import export_model
from wcnn_export.cli import inspect
from wcnn_training.recipes import RECIPES

RESNET18 = "timm/resnet18.a1_in1k"
NEWEST = "f" * 40
NON_COMMERCIAL = "assume ImageNet's non-commercial terms"


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A Hub on which each repository has the files of ``served``, and a cache that starts empty."""
    (served := tmp_path / "served").mkdir()
    weights = timm.create_model("test_resnet", num_classes=2).state_dict()
    safetensors.torch.save_file(weights, served / "model.safetensors")
    inputs = {"input_size": [3, 32, 32], "label_names": ["a", "b"]}
    config = {"architecture": "test_resnet", "pretrained_cfg": inputs}
    (served / "config.json").write_text(json.dumps(config))
    fake = SimpleNamespace(served=served, asked=[])

    def download(repository, name, revision):
        fake.asked.append((name, revision))
        folder = tmp_path / repository / (NEWEST if revision in (None, "main") else revision)
        folder.mkdir(parents=True, exist_ok=True)
        return shutil.copy(served / name, folder)

    def exists(_repository, name, revision):
        return (served / name).exists()

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub, "file_exists", exists)
    return fake


def test_every_default_is_pinned():
    defaults = {imagenet_repository(f"resnet{depth}") for depth in (18, 34, 50)}
    assert defaults | {repository_of(RECIPES["steady"].teacher)} <= PINS.keys()
    manual = (ROOT / "docs/gpu.md").read_text("utf-8")
    assert all(re.search(f"{name}.*{pin.commit}", manual) for name, pin in PINS.items())


@pytest.mark.parametrize(
    ("name", "commit"),
    [(RESNET18, PINS[RESNET18].commit), (f"{RESNET18}@main", NEWEST), ("me/net", NEWEST)],
)
def test_the_card_has_the_commit_of_all_its_files(hub, name, commit):
    card = load_source(name).model.card
    assert (card.source, card.source_revision) == (name, commit)
    assert ("model.safetensors", commit) in hub.asked


@pytest.mark.parametrize(
    ("name", "header", "licence"),
    [
        (RESNET18, None, f"apache-2.0; {NON_COMMERCIAL}"),
        ("vit_small_patch14_dinov2.lvd142m", None, "apache-2.0"),
        ("net.fb_in22k_ft_in1k_384", "license: mit", f"mit; {NON_COMMERCIAL}"),
        ("me/net", "license: mit\ndatasets: [imagenet-1k]", f"mit; {NON_COMMERCIAL}"),
        ("me/thin1k", "license: other\nlicense_name: société", "société"),
        ("me/net", "license: [", "unknown"),
        ("me/net", None, "unknown"),
    ],
)
def test_the_card_has_the_licence(hub, name, header, licence):
    if header:
        (hub.served / "README.md").write_text(f"---\n{header}\n---\n", "utf-8")
    assert load_source(name).model.card.source_licence == licence


def test_a_downloaded_folder_keeps_its_licence(hub):
    assert load_source(str(hub.served)).model.card.source_licence is None
    (hub.served / "README.md").write_text("---\nlicense: mit\n---\n")
    assert load_source(str(hub.served)).model.card.source_licence == "mit"


def test_inspect_prints_them_for_a_checkpoint_and_its_export(hub, tmp_path):
    wcnn.save(load_source(RESNET18).model, checkpoint := tmp_path / "m.safetensors")
    export_model(checkpoint, tmp_path / "m.onnx")
    for file in (checkpoint, tmp_path / "m.onnx"):
        printed = " ".join(succeeds(inspect, file).stdout.split())
        assert PINS[RESNET18].commit in printed
        assert NON_COMMERCIAL in printed


def test_cached_weights_start_no_download_that_would_retry(hub, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    (hub.served / "model.safetensors").rename(hub.served / "pytorch_model.bin")
    load_source("me/net")
    hub.asked.clear()
    monkeypatch.setattr(huggingface_hub, "file_exists", offline)
    load_source("me/net")
    assert hub.asked == [("config.json", None)]


def test_a_fingerprint_follows_content_and_not_place(hub, tmp_path):
    folder = shutil.copytree(hub.served, tmp_path / "copy")
    weights, config = folder / "model.safetensors", folder / "config.json"
    seen = {fingerprint(str(each)) for each in ("me/net", hub.served, folder, weights)}
    (folder / "notes.txt").write_text("unread")
    assert seen == {fingerprint(str(folder))}
    config.write_text(config.read_text().replace("32", "48"))
    seen.add(fingerprint(str(folder)))
    weights.write_bytes(weights.read_bytes()[:-4] + b"else")
    seen.add(fingerprint(str(folder)))
    seen.add(fingerprint(str(weights.rename(folder / "bare.safetensors"))))
    assert len(seen) == 4


def test_the_advice_for_offline_work_works(tmp_path, monkeypatch):
    require_hub(RESNET18)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(wcnn.WcnnError) as refusal:
        load_source(RESNET18)
    command, cache = re.search(r"`(hf .*)`.* into (.*)", str(refusal.value)).groups()
    program, *arguments = shlex.split(command)
    subprocess.run([Path(sys.executable).with_name(program), *arguments], cwd=tmp_path, check=True)
    shutil.copytree(tmp_path / "hub", cache, dirs_exist_ok=True)
    assert load_source(RESNET18).model.card.source_revision == PINS[RESNET18].commit


def test_a_models_name_gives_its_backbones_weights():
    assert imagenet_weights("resnet18-cwcnn") == "timm/resnet18.a1_in1k"
    assert imagenet_weights("resnet18.tv_in1k-cwcnn") == "timm/resnet18.tv_in1k"
