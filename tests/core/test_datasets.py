import os
import sys
import unicodedata
from collections import Counter

import pytest

from tests.support import write_images
from wcnn import WcnnError
from wcnn.data.datasets import read_labelled_images
from wcnn.data.roots import WHOLE, DataRoot


def test_labels_follow_names_when_classes_are_missing_or_empty(tmp_path):
    write_images(tmp_path, ["cat/a.png", "fox/b.png"])
    (tmp_path / "ant").mkdir()
    (tmp_path / "unknown but empty").mkdir()
    assert read_labelled_images(tmp_path).targets(["fox", "ant", "dog", "cat"], "m").tolist() == [
        3,
        0,
    ]


def test_numbered_folders_keep_their_meaning(tmp_path):
    images = read_labelled_images(write_images(tmp_path, [f"{k}/a.png" for k in range(12)]))
    assert images.class_names() == tuple(map(str, range(12)))
    targets = images.targets(images.class_names(), "m")
    assert [f"{target}/a.png" for target in targets] == list(images.files)


def test_an_unknown_folder_is_named(tmp_path):
    images = read_labelled_images(write_images(tmp_path, ["cat/a.png", "Dog/a.png"]))
    with pytest.raises(WcnnError, match=r"m\.onnx does not know the class 'Dog'"):
        images.targets(["cat", "dog"], "m.onnx")


def test_a_name_that_two_outputs_share_is_refused(tmp_path):
    images = read_labelled_images(write_images(tmp_path, ["crane/a.png"]))
    with pytest.raises(WcnnError, match="several classes named 'crane'"):
        images.targets(["crane", "cat", "crane"], "m")


def test_accents_match_however_they_are_stored(tmp_path):
    write_images(tmp_path, [unicodedata.normalize("NFD", "café/a.png")])
    assert read_labelled_images(tmp_path).targets(["tea", "café"], "m").tolist() == [1]


def test_clutter_is_ignored(tmp_path):
    kept = ["cat/a.JPG", "cat/b [1].JPEG", "cat/deep/er/猫.webp"]
    clutter = [
        "cat/._a.JPG",
        "cat/.DS_Store",
        "cat/Thumbs.db",
        "cat/notes.txt",
        "README.txt",
        "._cat",
    ]
    clutter += ["__MACOSX/cat/a.jpg", ".ipynb_checkpoints/a.png", "cat/.ipynb_checkpoints/a.png"]
    images = read_labelled_images(write_images(tmp_path, kept + clutter))
    assert images.files == tuple(kept)
    assert images.class_names() == ("cat",)


def test_links_are_followed_and_loops_end(tmp_path):
    root = write_images(tmp_path / "data", ["cat/a.png", "dog/b.png"])
    elsewhere = write_images(tmp_path / "elsewhere", ["c.png"])
    (root / "fox").symlink_to(elsewhere)
    (root / "dog/c.png").symlink_to(elsewhere / "c.png")
    for link, target in [
        ("cat/up", root),
        ("cat/again", root / "cat"),
        ("cat/far", tmp_path),
        ("self", root),
        ("cat/knot", root / "cat/knot"),
        ("fox/back", root),
    ]:
        (root / link).symlink_to(target)
    assert read_labelled_images(root).files == ("cat/a.png", "dog/b.png", "dog/c.png", "fox/c.png")


def test_an_image_outside_the_class_folders_is_not_dropped_silently(tmp_path):
    with pytest.raises(WcnnError, match=r"'stray\.png' is in no class folder"):
        read_labelled_images(write_images(tmp_path, ["cat/a.png", "stray.png"]))


def test_splits_are_found_under_their_usual_names(tmp_path):
    write_images(tmp_path, ["Train/a/1.png", "validation/a/1.png"])
    assert DataRoot(tmp_path).folders == {
        "train": tmp_path / "Train",
        "val": tmp_path / "validation",
    }


def test_a_sample_is_seeded_and_balanced(tmp_path):
    sizes = {"a": 20, "b": 20, "c": 2}
    images = read_labelled_images(
        write_images(tmp_path, [f"{c}/{k}.png" for c, n in sizes.items() for k in range(n)])
    )
    sample = images.balanced_sample(12, seed=1)
    assert Counter(sample.labels) == {"a": 5, "b": 5, "c": 2}
    assert sample == images.balanced_sample(12, seed=1) != images.balanced_sample(12, seed=2)
    assert images.balanced_sample(1000, seed=0) == images


def test_a_class_called_train_is_not_a_split(tmp_path):
    assert list(DataRoot(write_images(tmp_path, ["train/1.png", "tram/1.png"])).folders) == [WHOLE]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_another_encoding_stay_apart(tmp_path):
    write_images(
        tmp_path, [os.fsdecode(f"{name}/a.png".encode("cp1251")) for name in ("кот", "лис")]
    )
    assert len(read_labelled_images(tmp_path).class_names()) == 2


def test_a_class_on_a_missing_disk_is_named(tmp_path):
    (write_images(tmp_path, ["cat/a.png"]) / "dog").symlink_to(tmp_path / "unmounted")
    with pytest.raises(WcnnError, match="dog: links to"):
        read_labelled_images(tmp_path)
