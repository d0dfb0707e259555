import errno
import json
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import wcnn
from tests.support import scrambled
from wcnn.card import CARD, CARD_KEY, untrained_card
from wcnn.io.writing import write_atomic
from wcnn.limits import MAX_CARD_BYTES
from wcnn.spec import parse_name

STORED = json.loads(CARD.encode(untrained_card(parse_name("resnet18", 2)), "f"))
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["size", "std", "backbone", "stem"]), inner)
    ),
    max_leaves=5,
)


def test_round_trip(tmp_path):
    model = scrambled("resnet18-blur-cwcnn", blur_size=5, colour_mix="per-channel")
    wcnn.save(model, tmp_path / "m.safetensors")
    random_state = torch.get_rng_state()
    loaded = wcnn.load(tmp_path / "m.safetensors")
    assert torch.equal(torch.get_rng_state(), random_state)
    images = torch.randn(2, 3, 32, 32)
    assert torch.equal(loaded(images), model(images))
    assert (loaded.spec, loaded.card.untrained) == (model.spec, False)


def test_only_what_will_load_is_saved(tmp_path):
    model, path = wcnn.create_model("resnet18", 2), tmp_path / "m.safetensors"
    wcnn.save(torch.compile(model), path, classes=["a", "b"])
    model.fc = torch.nn.Linear(512, 3)
    with pytest.raises(wcnn.WcnnError, match=r"fc\.bias, fc\.weight no longer fit"):
        wcnn.save(model, path)
    assert wcnn.load(path).card.classes == ("a", "b")


@given(
    st.sampled_from(wcnn.list_models()),
    st.lists(st.text(), min_size=1, max_size=5),
    st.tuples(st.integers(1, 4096), st.integers(1, 4096)),
)
def test_cards_round_trip(name, classes, size):
    card = wcnn.ModelCard(
        spec=parse_name(name, len(classes)),
        classes=tuple(classes),
        preprocessing=wcnn.Preprocessing(size=size),
    )
    assert CARD.decode(CARD.encode(card, "f"), "f") == card


@given(st.sampled_from(sorted(STORED)), JSON_VALUES)
def test_a_changed_card_is_consistent_or_refused_by_name(field, value):
    try:
        card = CARD.decode(json.dumps(STORED | {field: value}), "the file")
    except wcnn.WcnnError as error:
        message = str(error)
    else:
        assert len(card.classes) == card.spec.num_classes
        return
    assert message.startswith("the file: ")


def test_an_old_card_is_written_in_the_newest_version():
    card = CARD.decode(json.dumps(STORED | {"format_version": 1}), "f")
    assert json.loads(CARD.encode(card, "f"))["format_version"] == CARD.newest


def with_card(text):
    return safetensors.torch.save({"x": torch.zeros(1)}, text and {CARD_KEY: text})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"hello", "unknown kind"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (with_card(json.dumps(STORED))[:-2], "truncated"),
        (with_card(json.dumps(STORED))[:30], "truncated"),
        (with_card(None), "no model card"),
        (with_card("{"), "not a valid wcnn-card"),
        (with_card(json.dumps({"format": "wcnn-card", "format_version": 99})), "upgrade wcnn"),
        (with_card(json.dumps(STORED)), "weights do not fit"),
        (with_card(" " * (MAX_CARD_BYTES + 1)), "above the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_get_one_message(tmp_path, content, words):
    (tmp_path / "m.safetensors").write_bytes(content)
    with pytest.raises(wcnn.WcnnError, match=f"m.safetensors: .*{words}"):
        wcnn.load(tmp_path / "m.safetensors")


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_is_never_run(tmp_path, zipped):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save(Trap(), tmp_path / "m.safetensors", _use_new_zipfile_serialization=zipped)
    with pytest.raises(wcnn.WcnnError, match=r"m\.safetensors: is a pickle"):
        wcnn.load(tmp_path / "m.safetensors")
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_atomic(tmp_path / "f", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(wcnn.WcnnError, match="No space left"):
        write_atomic(tmp_path / "f", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"f": b"old"}
