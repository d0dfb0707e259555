"""Finding near copies and subfolders, and splitting without parting them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from grouping import measure
from planted_copies import KINDS
from tests.pictures import save, scene, write_exposures
from tests.support import shared, write_images
from wcnn import WcnnError
from wcnn.data.copies import search
from wcnn.data.datasets import LabelledImages
from wcnn.data.groups import apart_from, with_groups
from wcnn.data.roots import DataRoot
from wcnn.data.selections import write_selection
from wcnn.data.splitting import split


def grouped(folder):
    return with_groups(DataRoot(folder).to_learn_from(labelled=True), None)


def sizes(images):
    return sorted(np.bincount(images.group_ids()).tolist())


def test_each_kind_of_copy_is_found_and_no_distinct_picture_is_joined(tmp_path):
    paths = [save(scene(k, 96), tmp_path / f"{k}.png") for k in range(60)]
    is_joined, is_found = measure(paths, 4)
    assert not is_joined.any()
    assert dict(zip(KINDS, is_found.sum(axis=1), strict=True)) == dict.fromkeys(KINDS, 4)


@pytest.mark.parametrize("name", ["flowers", "cells"])
def test_real_pictures_and_look_alikes_under_a_fixed_camera(tmp_path, name):
    folder = shared("data/flowers")
    if name == "cells":
        shutil.unpack_archive(shared("data/solar-cells.tar.gz"), tmp_path, filter="data")
        folder = tmp_path / "cells"
    is_joined, is_found = measure(sorted(folder.glob("train/*/*"))[::2], 20)
    assert is_joined.mean() < 0.02
    assert is_found.mean() >= 0.95


def test_frames_of_a_drifting_camera_chain_into_one_group(tmp_path):
    for clip in range(6):
        wide = scene(clip, 160)
        for k in range(25):
            save(wide.crop((3 * k, 40, 3 * k + 80, 120)), tmp_path / "a" / f"{clip}-{k}.png")
    assert sizes(grouped(tmp_path)) == [25] * 6


def test_many_images_are_compared_in_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MOST_AT_ONCE", 12)
    assert sizes(grouped(write_exposures(tmp_path, "ab", pieces=6, each=3))) == [3] * 12


def test_flat_and_damaged_pictures_are_copies_only_byte_for_byte(tmp_path):
    for k, colour in enumerate(["red", "blue", "red"]):
        save(Image.new("RGB", (9, 9), colour), tmp_path / f"a/{k}.png")
    (tmp_path / "a/3.png").write_text("torn")
    assert grouped(tmp_path).groups == (0, 1, 0, 3)


def test_one_scene_with_a_small_flaw_in_some_frames_is_no_group(tmp_path):
    random = np.random.default_rng(0)
    for k in range(40):
        pixels = np.asarray(scene(0, 96)) + random.normal(0, 2, (96, 96, 1))
        pixels[k : k + 3, 40:43] *= k % 4 > 0
        frame = Image.fromarray(pixels.clip(0, 255).astype(np.uint8))
        save(frame, tmp_path / ("good" if k % 4 else "flawed") / f"{k}.png")
    assert max(sizes(grouped(tmp_path))) <= 2


@pytest.mark.parametrize(("folders", "expected"), [(1, [1] * 12), (2, [1] * 12), (3, [4] * 3)])
def test_subfolders_are_groups_if_a_class_has_three(tmp_path, folders, expected):
    write_images(tmp_path, [f"a/day{k % folders}/{k}.png" for k in range(12)])
    images = grouped(tmp_path)
    assert sizes(images) == expected
    assert all(split(images, 0.25))


def test_a_stray_copy_neither_chains_subfolders_nor_crosses_the_split(tmp_path):
    write_images(tmp_path, [f"a/day{k % 3}/{k}.png" for k in range(120)])
    for day in range(3):
        save(scene(0), tmp_path / f"a/day{day}/stray.png")
    images = grouped(tmp_path)
    assert sizes(images) == [41] * 3
    _, part = split(images, 0.33)
    assert (len(part), any("stray" in file for file in part.files)) == (40, False)


def test_a_class_that_is_one_clip_is_still_split_and_one_of_two_clips_is_kept_whole(tmp_path):
    write_exposures(tmp_path, "a", pieces=1, each=10)
    assert list(map(len, split(grouped(tmp_path), 0.2))) == [8, 2]
    write_exposures(tmp_path, "a", pieces=2, each=10)
    rest, part = split(grouped(tmp_path), 0.2)
    assert [len({file[:4] for file in each.files}) for each in (rest, part)] == [1, 1]


@given(
    st.lists(st.lists(st.integers(1, 3), min_size=3, max_size=9), min_size=1, max_size=4),
    st.floats(0.05, 0.5),
    st.integers(0, 3),
)
def test_a_split_keeps_groups_whole_and_each_class_on_both_sides(classes, share, seed):
    rows = [
        (f"{label}/{group}-{k}.png", str(label), 100 * label + group)
        for label, group_sizes in enumerate(classes)
        for group, size in enumerate(group_sizes)
        for k in range(size)
    ]
    files, labels, groups = zip(*rows, strict=True)
    rest, part = split(LabelledImages(Path(), files, labels, groups=groups), share, seed=seed)
    assert sorted(rest.files + part.files) == sorted(files)
    assert not set(rest.groups) & set(part.groups)
    assert set(rest.labels) == set(part.labels) == set(labels)
    for label in set(labels):
        assert abs(part.labels.count(label) - share * labels.count(label)) <= 3


def test_near_copies_of_other_images_are_left_out(tmp_path):
    write_exposures(tmp_path / "test", "a", pieces=5, each=2)
    others = [save(scene(k).resize((40, 40)), tmp_path / f"{k}.jpg") for k in (1, 3, 77)]
    kept = apart_from(DataRoot(tmp_path).images("test"), others, None)
    assert {file[:4] for file in kept.files} == {"a/00", "a/02", "a/04"}


def test_a_selection_holds_no_name_moves_with_its_folder_and_keeps_cases_apart(tmp_path):
    files = ("patient-1.png", "patient-2.png", "patient-3.png")
    folder = write_images(tmp_path / "old/data", [*files, "other.png"])
    write_selection(
        LabelledImages(folder, files, ("a", "A", "a"), groups=(7, 9, 7)), tmp_path / "old/s.json"
    )
    assert "patient" not in (tmp_path / "old/s.json").read_text()
    moved = (tmp_path / "old").rename(tmp_path / "new")
    images = DataRoot(moved / "s.json").to_learn_from(labelled=True)
    assert (images.files, images.labels, images.groups) == (files, ("a", "A", "a"), (0, 1, 0))
    (moved / "data" / files[0]).unlink()
    with pytest.raises(WcnnError, match="1 of its images are no longer in"):
        DataRoot(moved / "s.json")


@pytest.mark.parametrize("name", ["set.zip", "set.tar.gz", "train-00000.parquet"])
def test_an_archive_is_to_be_unpacked(tmp_path, name):
    (tmp_path / name).write_bytes(b"PK")
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(WcnnError, match="unpack it"):
            DataRoot(path).to_learn_from(labelled=True)


def test_two_folders_for_one_split_are_refused(tmp_path):
    write_images(tmp_path, ["train/a/1.png", "val/a/1.png", "dev/a/1.png"])
    with pytest.raises(WcnnError, match="both dev/ and val/"):
        DataRoot(tmp_path)


def test_a_label_file_may_describe_all_splits(tmp_path):
    write_images(tmp_path / "data", ["train/1.png", "test/1.png"])
    (tmp_path / "labels.csv").write_text("train/1.png,cat\ntest/1.png,dog\n")
    root = DataRoot(tmp_path / "data", tmp_path / "labels.csv")
    assert [root.images(name).labels for name in ("train", "test")] == [("cat",), ("dog",)]
