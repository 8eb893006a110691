import csv
import gzip
import io
import shutil
import struct
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from invrec import errors, load_curve, load_dataset, load_image

from helpers import SHAPES, SHARED, needs_data

LABELS = ["04", "NA", "é", "螺丝 b"]
STACK = np.array(SHAPES[:4])


def write(path, number=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(SHAPES[number]).save(path, "PNG")


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.astype(np.uint8).tobytes()


def lay_out(layout):
    folder = Path("my set")
    folder.mkdir()
    names = {
        "folders": [f"{label}/shot {n}.PNG" for n, label in enumerate(LABELS)],
        "no extensions": [f"{label}/shot" for label in LABELS],
        "flat": ["04-3.png", "NA.png", "e\u0301_12.png", "螺丝 b (2).png"],
        "table": [f"img/{n}.png" for n in range(4)],
    }.get(layout, [])
    for number, name in enumerate(names):
        write(folder / name, number)
    if layout == "table":
        rows = [f"{label};IMG\\{n}.png" for n, label in enumerate(LABELS)]
        (folder / "labels.csv").write_text("\r\n".join(["My parts;", ";", "Label;FILE", *rows, ""]), "utf-16")
    elif layout == "npz":
        np.savez(folder / "set.npz", X=STACK, y=LABELS)
    elif layout == "idx":
        (folder / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(STACK)))
        (folder / "train-labels-idx1-ubyte").write_bytes(idx(np.arange(4)))
    for litter in (".DS_Store", "Thumbs.db", "._04.png", "__MACOSX/04/a.png"):
        write(folder / litter)
    (folder / "notes.txt").write_text("BMW parts")
    return folder


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", ["folders", "no extensions", "flat", "table", "npz", "idx"])
def test_layouts(layout, zipped):
    folder = lay_out(layout)
    X, y = load_dataset(shutil.make_archive("set", "zip", ".", folder.name) if zipped else folder)
    assert y.tolist() == (list(range(4)) if layout == "idx" else LABELS)
    np.testing.assert_array_equal(X if isinstance(X, np.ndarray) else list(map(load_image, X)), STACK)


@pytest.mark.parametrize(
    ("layout", "name"), [("table", "labels.csv"), ("npz", "set.npz"), ("idx", "train-images-idx3-ubyte.gz")]
)
def test_one_file_names_the_set(layout, name):
    X, y = load_dataset(lay_out(layout) / name)
    assert len(y) == 4 and np.array_equal(X[3] if layout != "table" else load_image(X[3]), STACK[3])


def test_a_lone_folder_is_a_class_unless_it_is_a_wrapper():
    for name in ("one/oak/1.png", "one/oak/2.png", "flat/images/Oak-1.png", "flat/images/oak-2.png"):
        write(name)
    assert [load_dataset(name)[1].tolist() for name in ("one", "flat")] == [["oak", "oak"], ["Oak", "oak"]]


def test_a_list_of_species_beside_the_folders_is_not_the_labels():
    folder = lay_out("folders")
    (folder / "classes.csv").write_text("id,name\n1,oak\n")
    assert load_dataset(folder)[1].tolist() == LABELS


@needs_data
@pytest.mark.parametrize(
    ("name", "count", "classes"), [("mpeg7", 1400, 70), ("swedish_leaf", 1125, 15), ("mnist", 60_000, 10)]
)
def test_public_sets(name, count, classes):
    X, y = load_dataset(SHARED / name)
    assert (len(X), len(set(y.tolist()))) == (count, classes)


typed = st.text("aZ09é字=;,\" '.-", min_size=1, max_size=8).filter(lambda text: text == text.strip())
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])


@given(
    st.lists(typed, min_size=1, max_size=6),
    encodings,
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_labels_stay_as_typed(labels, encoding, delimiter, newline, header):
    text = io.StringIO()
    rows = [["Path", "LABEL"]] * header + [[f"{n}.png", label] for n, label in enumerate(labels)]
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(rows)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_bytes(text.getvalue().encode(encoding))
        X, y = load_dataset(Path(folder, "t.csv"))
    assert y.tolist() == labels and [Path(x).name for x in X] == [f"{n}.png" for n in range(len(labels))]


def test_a_code_page_is_western_or_asked_for():
    write("1.png")
    Path("western.csv").write_text("1.png,écrou", "cp1252")
    Path("russian.csv").write_text("1.png,гайка", "cp1251")
    with pytest.warns(UserWarning, match="As cp1252, a word reads 'écrou'"):
        assert load_dataset("western.csv")[1][0] == "écrou"
    with pytest.raises(ValueError, match=r"code page cannot be told.*--encoding"):
        load_dataset("russian.csv")
    assert load_dataset("russian.csv", encoding="cp1251")[1][0] == "гайка"
    with pytest.raises(ValueError, match="no encoding called 'klingon'"):
        load_dataset("russian.csv", encoding="klingon")


@pytest.mark.parametrize("label", ["§§§", "±±", "Ã©", "ÄÖÜ ßßß"])
def test_odd_utf_8_is_never_taken_for_a_code_page(label):
    Path("a.csv").write_text(f"1.png,{label}", "utf-8")
    assert load_dataset("a.csv", encoding="cp1251")[1][0] == load_dataset("a.csv")[1][0] == label


@pytest.mark.parametrize(
    ("stems", "classes", "told"),
    [
        ("form-1040 form-1099", ["form-1040", "form-1099"], "kept as separate classes"),
        ("M-8 M-10", ["M-10", "M-8"], "kept as separate classes"),
        ("nut-15 nut-16 nut-18", ["nut"], "merged into the class 'nut'"),
        ("nut-1 nut-20 bolt-7 bolt-19", ["bolt", "nut"], "merged into the class 'bolt'"),
        ("nut_007 nut_050 form-1040", ["form-1040", "nut"], None),
    ],
)
def test_a_trailing_number_is_a_counter_only_where_it_looks_like_one(stems, classes, told):
    for stem in stems.split():
        write(f"set/{stem}.png")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert sorted(set(load_dataset("set")[1])) == classes
    assert [told in str(each.message) for each in caught] == [True] * bool(told)


@given(
    st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 2), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", ";.", "\t,", " ."]),
    encodings,
    st.sampled_from(["", "x{0}y\n", "Outline{0}\n{0}\nX{0}Y\n"]),
)
def test_curve_tables(hundredths, marks, encoding, head):
    points, (delimiter, decimal) = np.array(hundredths) / 100, marks
    body = "\n\n".join(delimiter.join(f"{value:.2f}".replace(".", decimal) for value in point) for point in points)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.csv").write_bytes((head.format(delimiter) + body).encode(encoding))
        np.testing.assert_array_equal(load_curve(Path(folder, "c.csv")), points)


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (load_curve, "x,y\n1,5,2,5", "line 2 has more cells.*decimal commas"),
        (load_curve, "1,2,3\n4,5,6", "add a header"),
        (load_curve, "x;y\n1,234;2,500", "decimal comma or a thousands separator"),
        (load_curve, "x;y\n1,5;2.5", "both points and commas"),
        (load_curve, "x,y\n1,2\n3,n/a", "line 3: 'n/a' is not a number"),
        (load_curve, "x,y\n#DIV/0!,2\n3,4", "line 2: .#DIV/0!. is not a number"),
        (load_curve, "", "no rows"),
        (load_dataset, "path,label\na.png,x\nb.png,", "line 3 has no label"),
        (load_dataset, "a.png,1,x\nb.png,2,y", "add a header"),
        (load_dataset, "path,label\na.png,x,y\nb.png,z", "line 2 has 3 cells"),
    ],
)
def test_an_ambiguous_table_names_the_cause(reader, text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(ValueError, match=f"t.csv: .*{cause}"):
        reader("t.csv")


@given(st.integers(0, 60), st.booleans())
def test_a_cut_off_idx_file_is_refused(length, compress):
    data = idx(np.random.default_rng(0).integers(0, 255, (2, 6, 6)))
    Path("a-images-idx3-ubyte").write_bytes((gzip.compress(data) if compress else data)[:length])
    Path("a-labels-idx1-ubyte").write_bytes(idx(np.arange(2)))
    with pytest.raises(ValueError, match="cut off"):
        load_dataset("a-images-idx3-ubyte")


def test_limits_come_before_allocating(monkeypatch):
    Path("a-images-idx3-ubyte").write_bytes(struct.pack(">HBB3I", 0, 8, 3, 10**6, 10**4, 10**4))
    Path("a-labels-idx1-ubyte").write_bytes(idx(np.arange(2)))
    with pytest.raises(ValueError, match="past the limit"):
        load_dataset(".")
    with zipfile.ZipFile("big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/1.png", bytes(5000))
    monkeypatch.setattr(errors, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match=r"big\.zip: unpacks to 5,000 bytes"):
        load_dataset("big.zip")
    Path("long.csv").write_text("1,2\n" * 2_000_001)
    with pytest.raises(ValueError, match="limit of 1,000,000 points"):
        load_curve("long.csv")


def test_pickled_arrays_are_refused():
    np.savez("set.npz", X=STACK, y=np.array(LABELS, object))
    with pytest.raises(ValueError, match="pickle"):
        load_dataset("set.npz")
