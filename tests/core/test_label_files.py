import csv
import io
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.support import write_images
from wcnn import WcnnError, WcnnWarning
from wcnn.data.datasets import LabelledImages
from wcnn.data.label_files import read_label_file
from wcnn.io.reading import read_text

pytestmark = pytest.mark.filterwarnings("ignore::wcnn.WcnnWarning")

FILES = ("a.JPEG", "my photo (1).jpg", "sub/é.png")
LABELS = ("cat", "sea lion", "émeu")


def parse(folder, content, files=FILES, column=None):
    path = folder / "labels.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tuple(read_label_file(path, Path("val"), files, column).values())


@given(
    separator=st.sampled_from([",", ";", "\t", " ", ", ", "   "]),
    header=st.booleans(),
    title=st.sampled_from([None, "Validation labels, 2012", "# exported", "sep=;"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    blanks=st.booleans(),
    swapped=st.booleans(),
    order=st.permutations(range(3)),
)
def test_forms_in_which_people_save(
    tmp_path_factory, separator, header, title, newline, encoding, blanks, swapped, order
):
    rows = [("path", "class")] * header + [(FILES[k], LABELS[k]) for k in order]
    lines = [separator.join(row[::-1] if swapped else row) for row in rows]
    assume(separator.strip(" ") or title != "Validation labels, 2012")  # which may head columns
    if blanks:
        lines = [line for row in lines for line in (row, separator, "")]
    text = newline.join([title] * bool(title) + lines)
    assert parse(tmp_path_factory.mktemp("labels"), text.encode(encoding)) == LABELS


@given(
    labels=st.lists(
        st.text("ab ,;\"'=<猫", min_size=1).map(str.strip).filter(bool), min_size=3, max_size=3
    ),
    separator=st.sampled_from(",;\t"),
)
def test_what_a_csv_writer_wrote_comes_back(tmp_path_factory, labels, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(zip(FILES, labels, strict=True))
    assert parse(tmp_path_factory.mktemp("labels"), text.getvalue()) == tuple(labels)


@given(
    st.binary(max_size=60) | st.text('a.JPEG,;" \n\t\0x', max_size=60).map(lambda t: "a.JPEG" + t)
)
def test_any_content_is_read_or_refused(tmp_path_factory, content):
    with suppress(WcnnError):
        (label,) = parse(tmp_path_factory.mktemp("labels"), content, FILES[:1])
        assert label


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("val/a.JPEG,x\nC:\\data\\val\\b.JPEG,y", ("x", "y")),
        (",file,label\n0,a.JPEG,x\n1,b.JPEG,y", ("x", "y")),
        (
            "a.JPEG\tn00000001\t0\t3\t20\t31\nb.JPEG\tn00000002\t1\t1\t9\t9",
            ("n00000001", "n00000002"),
        ),
        ('file,label,note\r\na.JPEG,x,"see\r\nb.JPEG,z"\r\nb.JPEG,y,', ("x", "y")),
        ('"my\nnote";class;file\n"so\n\nso";0,5 l;a.JPEG\n;1,5 l;b.JPEG', ("0,5 l", "1,5 l")),
        ("0,5 l;val/a.JPEG\n1,5 l;val/b.JPEG", ("0,5 l", "1,5 l")),
        ("bolt;M4,val/a.JPEG\nnut;M5,val/b.JPEG", ("bolt;M4", "nut;M5")),
        ('x a.JPEG \n"sea lion" b.JPEG', ("x", "sea lion")),
        ("a.JPEG,a\nb.JPEG,A", ("a", "A")),
        ("file,a,A\na.JPEG,1,0\nb.JPEG,0,1", ("a", "A")),
        ("filename, x, y, z\na.JPEG, 1, 0, 0\nb.JPEG, 0.0, 1.0, 0.0", ("x", "y")),
        ("file label split\na.JPEG x train\nb.JPEG y test", ("x", "y")),
        ("a.JPEG,0.5\nb.JPEG,1.0", ("0.5", "1.0")),
        ("a.JPEG,x,,\nb.JPEG,y,,", ("x", "y")),
        ("a.JPEG,3.0\nb.JPEG,07", ("3", "07")),
        (
            "ImageId,PredictionString\na,n01440764 1 2 3 4 \nb,n01443537 1 2 3 4 n01443537 5 6 7 8",
            ("n01440764", "n01443537"),
        ),
    ],
)
def test_other_layouts(tmp_path, text, expected):
    assert parse(tmp_path, text, ("a.JPEG", "b.JPEG")) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gone.JPEG,x\na.JPEG,x\nb.JPEG,y", "line 1: 'gone.JPEG' is not an image"),
        ("a.JPEG,x", "no class for 1 of the images in val, such as 'b.JPEG'"),
        ("a.JPEG,x\nb.JPEG,", "line 2: 'b.JPEG' has no class"),
        ("a.JPEG,x\nb.JPEG,y\na.JPEG,z", "line 3: 'a.JPEG' already has the class 'x'"),
        ("a.JPEG,x,1\nb.JPEG,y,2", r"may be one of \['x', '1'\], or all of that"),
        ("file,class,label\na.JPEG,0,1\nb.JPEG,1,0", "give --label-column"),
        ("file,label,\na.JPEG,0,5 l\nb.JPEG,1,5 l", "give --label-column"),
        ('file,label,note\na.JPEG,x,"1\n2"\nb.JPEG,,', "line 4: 'b.JPEG' has no class"),
        ('a.JPEG,x\nb.JPEG,"y\nz"', "line 2: 'b.JPEG' has .*; it needs one, in plain text"),
        ('a.JPEG,"x\nb.JPEG,y', "line 1: is not valid CSV"),
        ("PK\3\4\x14\0", "no line names an image .* as CSV text"),
        ("test/a.JPEG,x\ntest/b.JPEG,y", "of another split than val"),
        ("file,x,y\na.JPEG,1,1\nb.JPEG,0,1", r"line 2: 'a.JPEG' has the classes \['x', 'y'"),
        ("file,x,y\na.JPEG,1,0\nb.JPEG,0,0", "line 3: 'b.JPEG' has no class"),
        ("file kind split\na.JPEG x train\nb.JPEG y test", "give --label-column"),
        ("file,label\na.JPEG,x,y\nb.JPEG,y", "line 2: the class may be one of"),
        ("490\n361", "no line names an image"),
    ],
)
def test_faults_name_the_line(tmp_path, text, words):
    with pytest.raises(WcnnError, match=words):
        parse(tmp_path, text, ("a.JPEG", "b.JPEG"))


def test_no_column_is_taken_for_being_the_fullest(tmp_path):
    files = [f"{k}.jpg" for k in range(3)]
    with pytest.raises(WcnnError, match=r"line 4: the class may be one of \['me', 'dent'\]"):
        parse(tmp_path, "file,by,defect\n0.jpg,me,\n1.jpg,you,\n2.jpg,me,dent", files)


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("column", ["Breed", "3"])
def test_the_column_can_be_named(tmp_path, column, separator):
    text = "file,label,breed\n0.jpg,dog,pug".replace(",", separator)
    assert parse(tmp_path, text, ["0.jpg"], column) == ("pug",)
    with pytest.raises(WcnnError, match="--label-column age is none of"):
        parse(tmp_path, text, ["0.jpg"], "age")


def test_numbers_are_positions_from_zero():
    def targets(labels):
        return (
            LabelledImages(Path("val"), FILES, labels, Path("l.txt")).targets(LABELS, "m").tolist()
        )

    assert targets(("2", "0", "1")) == [2, 0, 1]
    with pytest.raises(WcnnError, match="may not count from 0"):
        targets(("1", "2", "2"))
    padded = LabelledImages(Path("val"), FILES, ("1", "2", "2"), Path("l.txt"))
    assert padded.targets(("01", "02", "03"), "m").tolist() == [0, 1, 1]


def test_a_path_with_spaces_is_not_taken_for_a_shorter_one(tmp_path):
    files = ("a.png", "a (1).png", "my a.png")
    for text in "a.png x\na (1).png y\nmy a.png z", "x a.png\ny a (1).png\nz my a.png":
        assert parse(tmp_path, text, files) == ("x", "y", "z")


def test_row_numbers_are_not_taken_for_numbered_files(tmp_path):
    files = ("0.png", "1.png")
    assert parse(tmp_path, ",file,label\n0,1.png,x\n1,0.png,y", files) == ("y", "x")
    with pytest.raises(WcnnError, match="could both name the images"):
        parse(tmp_path, "0,1\n1,0", files)


@given(
    text=st.text(
        st.characters(categories=["L", "N", "P", "S"], exclude_characters="<"), min_size=1
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_unicode_text_comes_back(tmp_path_factory, text, encoding):
    path = tmp_path_factory.mktemp("text") / "names.txt"
    path.write_bytes(f"a.jpg,{text}".encode(encoding))
    assert read_text(path) == f"a.jpg,{text}"


def test_accents_match_under_an_ascii_locale(tmp_path):
    write_images(tmp_path, ["é.png"])
    (tmp_path / "labels.txt").write_text("é.png café\n", encoding="utf-8")
    program = (
        "from pathlib import Path; from wcnn.data.datasets import read_labelled_images as read\n"
        "print(ascii(read(Path(), Path('labels.txt')).labels))"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=ascii_only)
    assert printed.strip() == rb"('caf\xe9',)"


PAIRS = list(zip(FILES, LABELS, strict=True))
RECORDS = [{"file_name": file, "label": label, "tags": ["a", "b"]} for file, label in PAIRS]


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "stored",
    [
        RECORDS,
        {"version": 1, "data": RECORDS},
        [{"choice": [label], "image": f"/data/{file}"} for file, label in PAIRS],
        PAIRS,
        {"labels": PAIRS},
        dict(PAIRS),
        {file.rpartition(".")[0]: label for file, label in PAIRS},
        {file: {"width": 3, "class": label} for file, label in PAIRS},
        {label: [file] for file, label in PAIRS},
    ],
)
def test_forms_of_json(tmp_path, stored, indent):
    assert parse(tmp_path, json.dumps(stored, indent=indent)) == LABELS


def test_json_lines(tmp_path):
    assert parse(tmp_path, "\n\n".join(map(json.dumps, RECORDS[::-1]))) == LABELS
    assert parse(tmp_path, "\n".join(map(json.dumps, PAIRS))) == LABELS
    assert parse(tmp_path, json.dumps(RECORDS[0]), FILES[:1]) == LABELS[:1]
    text = '{"file": "a.png", "kind": 0, "ok": true}\n{"ok": false, "kind": 1, "file": "b.png"}'
    assert parse(tmp_path, text, ("a.png", "b.png"), "kind") == ("0", "1")
    assert parse(tmp_path, text, ("a.png", "b.png"), "ok") == ("true", "false")
    assert parse(tmp_path, "[1].png,x\n{2}.png,y", ("[1].png", "{2}.png")) == ("x", "y")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"file": "a.png", "label": "x"}\n{"file": "b.p', "line 2: is not valid JSON"),
        ('{"a.png": "x", "b.png": ["x", "y"]}', "entry 2: 'b.png' has .*; it needs one"),
        ('{"a.png": "x", "b.png": null}', "entry 2: 'b.png' has no class"),
        ('{"c.png": "x", "a.png": "x", "b.png": "y"}', "entry 1: 'c.png' is not an image"),
        ('[{"file": "a.png", "kind": "x", "by": "me"}]', r"--label-column \(\['file', 'kind'"),
        ('{"images": [{"file_name": "a.png"}], "annotations": []}', "holds several lists"),
        ("[[]]", "no line names an image"),
        ("a.png  0.5  poly\nb.png  0.5  poly", r"\['0.5', 'poly'\], or all of that"),
        ("a.png 0.5 poly\nb.png 1.0 mono", "give --label-column"),
        ("a.png cat train\nb.png dog test", "give --label-column"),
        ("a.png grade 1\nb.png grade 2", "or quote a class"),
        ("cat val/a.png train\ndog val/b.png test", "give --label-column"),
        ("file kind note\na.png cat\nb.png dog blurry", "give --label-column"),
        ("cat  train  a.png\ndog  test  b.png", "give --label-column"),
        (
            'id,image,choice\n1,"/data/upload/3/0f3a9c1e-b.png",x',
            "it has '/data/upload/3/0f3a9c1e-b.png', and the folder has 'a.png'",
        ),
        ('[{"image": "7c-a.png", "choice": "x"}]', "it has '7c-a.png', and the folder has 'a.png'"),
        ("a.png\nb.png", "line 1: 'a.png' has no class"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    with pytest.raises(WcnnError, match=words):
        parse(tmp_path, text, ("a.png", "b.png"))


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("a.png  0.5  poly\nb.png  1.0  mono", "3", ("poly", "mono")),
        ("0.5 poly a.png\n1.0 mono b.png", "1", ("0.5", "1.0")),
        ("a.png ok\nb.png grade 2", None, ("ok", "grade 2")),
        ('a.png "1 star"\nb.png "2 stars"', None, ("1 star", "2 stars")),
    ],
)
def test_columns_and_names_with_spaces(tmp_path, text, column, expected):
    assert parse(tmp_path, text, ("a.png", "b.png"), column) == expected


IN_FOLDERS = ("cat/1.jpg", "cat/2.jpg", "sea lion/3.jpg", "sea lion/4.jpg")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("part.txt", "sea lion/4\ncat/1\n"),
        ("part.csv", 'path\n"images/cat/1.jpg"\n"images/sea lion/4.jpg"'),
        ("part.txt", "1.jpg \n4.jpg "),
        ("part.json", '["cat/1.jpg", "sea lion/4.jpg"]'),
        ("test.json", '{"cat": ["cat/1"], "sea lion": ["sea lion/4"]}'),
        ("testlist01.txt", "cat/1.jpg cat\nsea lion/4.jpg sea lion"),
    ],
)
def test_a_split_given_as_a_list(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.warns(WcnnWarning, match="lists 2 images: leaving out 2 others"):
        listed = read_label_file(tmp_path / name, Path("images"), IN_FOLDERS)
    assert listed == {"cat/1.jpg": "cat", "sea lion/4.jpg": "sea lion"}


@pytest.mark.parametrize(
    ("name", "folder", "text", "words"),
    [
        ("part.txt", "images", "cat/9\ncat/1", "line 1: 'cat/9' is not an image"),
        ("test.csv", "images", "9,cat\n1,cat", "line 1: '9' is not an image"),
        ("latest.csv", "images", "cat/1.jpg,cat", "gives no class for 3 of"),
        ("val.csv", "val", "cat/1.jpg,cat", "gives no class for 3 of"),
    ],
)
def test_a_list_hides_no_missing_image_or_line(tmp_path, name, folder, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(WcnnError, match=words):
        read_label_file(tmp_path / name, Path(folder), IN_FOLDERS)
