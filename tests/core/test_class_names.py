import json
from pathlib import Path

import pytest

from tests.support import write_images
from wcnn import WcnnError
from wcnn.data.class_names import other_spellings, read_class_names
from wcnn.data.datasets import LabelledImages, read_labelled_images

NAMES = ("cat", "sea lion", "eel")
BY_POSITION = {"2": "eel", "0": "cat", "1": "sea lion"}


def read(folder, content):
    text = content if isinstance(content, str) else json.dumps(content, indent=1)
    (folder / "names").write_text(text, "utf-8")
    return read_class_names(folder / "names")


@pytest.mark.parametrize(
    "content",
    [
        list(NAMES),
        BY_POSITION,
        {"model_type": "vit", "id2label": BY_POSITION},
        {"eel": 2, "cat": 0, "sea lion": 1},
        "cat\n\nsea lion\n\neel\n",
        "2,eel\n0,cat\n1,sea lion",
        '"0","cat"\n"1","sea lion"\n"2","eel"',
        "sep=;\nOur classes;\n;\nid;name\n0.0;cat\n1.0;sea lion\n2.0;eel\n;\n",
        "0\tcat\n1\tsea lion\n2\teel",
        "0: cat\r1: sea lion\r2: eel",
        ",name\r\n0.00E+00,cat,\r\n1.00E+00, sea lion,\r\n2E+00,eel,\r\n",
        '"cat"\n"sea lion"\n"eel"',
    ],
)
def test_forms_of_one_list(tmp_path, content):
    assert read(tmp_path, content) == NAMES


@pytest.mark.parametrize("form", ["{1}", '"{1}"', '{0},"{1}"', "{0}\t{1}"])
@pytest.mark.parametrize(
    "names",
    [
        ("0,5 l", "1,5 l"),
        ("0,5 l", "0,75 l", "leer"),
        ("1:24", "1:18"),
        ("bolt;M4", "nut;M5"),
        ("10;M4", "12;M5"),
        ("cat,120", "eel,98"),
        ("grade 1", "grade 0"),
        ("0 Class 2", "1 Class 1"),
        ("10 cents", "5 cents", "1 euro"),
        ("tench, Tinca tinca", "goldfish, Carassius auratus"),
        ("n00000001,cat", "n00000002,eel"),
        ("[background]", ",", "name", "a", "A"),
    ],
)
def test_names_are_read_as_written(tmp_path, names, form):
    lines = (form.format(position, name) for position, name in enumerate(names))
    assert read(tmp_path, "\n".join(lines)) == names


def test_a_decimal_comma_parts_no_id_from_a_name():
    assert other_spellings("1,5 l") == ()
    assert other_spellings("1 cat") == ("1", "cat")


@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("0,5 l\n1,25 l", "'5 l' as output 0"),
        ("1: cat\n2: eel", "'cat' as output 1"),
        ("0,cat\n2,eel", "'eel' as output 2"),
        ("0,cat\n0,dog\n1,eel", "'dog' as output 0"),
        ("1 eel\n0 cat", "'eel' as output 1"),
        ("eel,1\ncat,0", "'eel' as output 1"),
        ("cat 0\neel 1", "'cat' as output 0"),
    ],
)
def test_two_readings_are_refused_and_both_shown(tmp_path, text, other):
    with pytest.raises(WcnnError, match=f"names: may list '{text.splitlines()[0]}'.*{other}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (["cat", " "], "class 1, ' ', is no name"),
        (["cat", None], "class 1, None, is no name"),
        ([["eel", 1], ["cat", 0]], "class 0, .* is no name"),
        ("0,cat\n1,", "class 1, '', is no name"),
        ('0,cat\n1,"sea\nlion"\n2,eel', "class 1, .* is no name"),
        ({"0": "cat", "2": "eel"}, "not numbered 0, 1, 2"),
        ({"1": "cat", "2": "eel"}, "not numbered 0, 1, 2"),
        ({"cat": 0, "dog": 0, "eel": 1}, "not numbered 0, 1, 2"),
        ({"model_type": "vit"}, "not numbered 0, 1, 2"),
        ('{"0": "cat", "1": "eel",}', "is not valid JSON"),
        ("{0: 'cat',\n 1: 'eel'}", "is not valid JSON"),
        ('0,cat\n1,"eel', "line 2: is not valid CSV"),
        ("0,cat,pet\n1,eel,fish", "is not a position and one name"),
        ("0,cat\nn/a,eel", "is not a position and one name"),
    ],
)
def test_faults(tmp_path, content, words):
    with pytest.raises(WcnnError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_as_notepad_and_excel_save_them(tmp_path, encoding):
    (tmp_path / "names").write_bytes("cœur\r\n5 €\r\n".encode(encoding))
    assert read_class_names(tmp_path / "names") == ("cœur", "5 €")


@pytest.mark.parametrize("content", [b"PK\3\4\x14\0\n\x81", "cat\neel".encode("utf-16le")])
def test_binary_data_is_no_list(tmp_path, content):
    (tmp_path / "names").write_bytes(content)
    with pytest.raises(WcnnError, match="no name in plain text"):
        read_class_names(tmp_path / "names")


@pytest.mark.parametrize(
    "content",
    ["n00000001 cat\nn00000002 eel", {"0": ["n00000001", "cat"], "1": ["n00000002", "eel"]}],
)
@pytest.mark.parametrize("folder", ["n00000002", "eel", "n00000002 eel"])
def test_a_folder_may_have_the_id_or_the_words(tmp_path, content, folder):
    images = read_labelled_images(write_images(tmp_path / "data", [f"{folder}/a.png"]))
    assert images.targets(read(tmp_path, content), "m").tolist() == [1]


def test_folders_named_by_position_and_a_name_before_a_position(tmp_path):
    images = read_labelled_images(write_images(tmp_path, ["0/a.png", "2/a.png"]))
    assert images.targets(NAMES, "m").tolist() == [0, 2]
    assert images.targets(["2", "x", "0"], "m").tolist() == [2, 0]
    listed = LabelledImages(tmp_path, ("a", "b"), ("0", "1"), Path("l.csv"))
    assert listed.targets(["0.0", "0.5", "1.0"], "m").tolist() == [0, 2]


def test_a_one_hot_table_with_exponents(tmp_path):
    folder = write_images(tmp_path / "data", ["a.png", "b.png"])
    rows = "file,cat,eel\na.png,0.00e+00,1.00e+00\nb.png,1E+00,0\n"
    (tmp_path / "labels.csv").write_text(rows)
    assert read_labelled_images(folder, tmp_path / "labels.csv").labels == ("eel", "cat")
