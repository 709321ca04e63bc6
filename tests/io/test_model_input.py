"""Model files as other tools write them, and damaged ones."""

import re
import shutil
import struct
import tempfile
import unicodedata
from pathlib import Path

import pycolmap
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import difference_deg, perturb, refine, snapshot, sql, write

from roba_colmap import InputError, RobaError, compare
from roba_colmap.io.model_folder import MODEL_FILES, read_model
from roba_colmap.io.pycolmap_objects import to_reconstruction


def edit(path, change, encoding="utf-8"):
    path.write_bytes(change(path.read_text()).encode(encoding))


def content(model):
    with tempfile.TemporaryDirectory() as folder:
        to_reconstruction(model).write(folder)
        return snapshot(Path(folder))


def windows_exponents(text):
    return re.sub(
        r"(?<= )-?\d+\.\d+(?= )", lambda m: f"{float(m[0]):.17e}".replace("e-", "e-0"), text
    )


ORDINARY = {
    "bom": (str, "utf-8-sig"),
    "utf-16": (str, "utf-16"),
    "utf-16 without a mark": (str, "utf-16-be"),
    "crlf": (lambda text: text.replace("\n", "\r\n"), "utf-8"),
    "cr": (lambda text: text.replace("\n", "\r"), "utf-8"),
    "tabs": (lambda text: text.replace(" ", "\t"), "utf-8"),
    "commas": (lambda text: text.replace(" ", ", "), "utf-8"),
    "blank lines": (lambda text: text.replace("\n", " \n\n  "), "utf-8"),
    "no last newline": (str.rstrip, "utf-8"),
    "exponents": (windows_exponents, "utf-8"),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_text_spellings(kind, work, clean):
    for path in (work / "text").glob("*.txt"):
        edit(path, *ORDINARY[kind])
    assert content(read_model(work / "text")) == content(read_model(clean / "text"))


def test_a_legacy_code_page_is_kept_and_named(work, caplog):
    edit(work / "text" / "images.txt", lambda text: text.replace("000000", "café"), "cp1252")
    assert read_model(work / "text").names[1] == "caf\udce9.jpg"
    assert "is not UTF-8" in caplog.text


def test_a_list_in_the_western_code_page_finds_its_images(work):
    sql(work / "database.db", "UPDATE images SET name = ? WHERE image_id = 1", "café.jpg")
    (work / "list.txt").write_text("café.jpg\n000001.jpg", "cp1252")
    report = refine(work, image_list_path=work / "list.txt")
    assert [image.name for image in report.images] == ["café.jpg", "000001.jpg"]


def test_an_emptied_points_file_is_named(work, caplog):
    (work / "text" / "points3D.txt").write_text("")
    assert len(read_model(work / "text").images) == 8 and "points3D.txt holds none" in caplog.text


@pytest.mark.parametrize("name", ["model", "text"])
def test_we_read_what_pycolmap_reads(name, clean):
    ours, theirs = (
        to_reconstruction(read_model(clean / name)),
        pycolmap.Reconstruction(clean / name),
    )
    assert ours.is_valid() and ours.cameras[1].params.tolist() == theirs.cameras[1].params.tolist()
    assert all(ours.point3D(i) == point for i, point in theirs.points3D.items())
    for i, image in theirs.images.items():
        assert list(ours.image(i).points2D) == list(image.points2D)
        assert ours.image(i).cam_from_world().matrix() == pytest.approx(
            image.cam_from_world().matrix()
        )


@pytest.mark.parametrize("separator", ["\n", "\n\n"])
def test_poses_without_points(separator, work, clean):
    for name in ("points3D", "rigs", "frames"):
        (work / "text" / f"{name}.txt").unlink()
    headers = [
        line.split()
        for line in (work / "text" / "images.txt").read_text().splitlines()
        if "jpg" in line
    ]
    headers[0][5:8] = "nan", "-nan(ind)", "1.#QNAN"
    (work / "text" / "images.txt").write_text(separator.join(map(" ".join, headers)))
    assert difference_deg(work / "text", clean / "model") < 1e-9
    with pytest.raises(InputError, match="needs its database"):
        refine(work, database=None, model="text")


def test_names_are_matched_and_kept_whole(work):
    names = [
        "my photo  1.jpg",
        "café.jpg",
        "写真/一.jpg",
        "a\\b.jpg",
        "1 2 3",
        "x'; DROP TABLE images;--",
        "$x_{$",
        "caf\udce9",
    ]
    text = (work / "text" / "images.txt").read_text()
    for index, name in enumerate(names):
        text = text.replace(f"{index:06d}.jpg", name)
        spelled = (
            unicodedata.normalize("NFD", name).replace("\\", "/").encode("utf-8", "surrogateescape")
        )
        sql(
            work / "database.db",
            "UPDATE images SET name = CAST(? AS TEXT) WHERE image_id = ?",
            spelled,
            index + 1,
        )
    (work / "text" / "images.txt").write_bytes(text.encode("utf-8", "surrogateescape"))
    report = refine(work, model="text", reference_path=work / "text", plot_path=work / "figure.png")
    assert report.image_counts.used == 8
    assert list(read_model(work / "out").names.values()) == names
    refine(work, output="from database", reference_path=None, stop_after="triangulation")
    assert (
        compare(work / "out", work / "from database", output_path=work / "compared").num_images == 8
    )


def test_the_largest_model_in_a_parent_folder_is_used(work):
    small = pycolmap.Reconstruction(work / "model")
    small.deregister_frame(1)
    write(small, work / "sparse" / "0")
    shutil.copytree(work / "text", work / "sparse" / "1")
    report = refine(work, database=None, model="sparse")
    assert report.image_counts.used == 8 and str(work / "sparse" / "1") in report.warnings[0]


def test_frames_win_over_images(work, clean, caplog):
    write(perturb(pycolmap.Reconstruction(work / "model"), 5.0), work / "edited")
    shutil.copy(work / "edited" / "images.bin", work / "model")
    assert difference_deg(work / "model", clean / "model") < 1e-9
    assert "the frames win" in caplog.text


def test_an_older_tool_removed_an_image_and_left_the_frames(work, caplog):
    edit(work / "text" / "images.txt", lambda text: re.sub(r".*000003.jpg\n.*\n", "", text))
    model = to_reconstruction(read_model(work / "text"))
    assert model.is_valid() and model.num_reg_images() == 7
    assert "holds 7 images" in caplog.text and "observations" in caplog.text


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "message"),
    [
        ("cameras", r" 600 ", " 0 ", "line 4: camera 1 has an impossible focal length"),
        ("cameras", r" 400\n", "\n", "2 parameters"),
        ("cameras", r" 600 ", " 600,5 ", "'600,5' is not a number"),
        ("cameras", r"list", "li\0st", "zero byte"),
        ("cameras", r"SIMPLE_PINHOLE", "HOLE", "HOLE is unknown"),
        ("cameras", r"\n1 ", "\n2 ", "camera 1, which is missing"),
        ("images", r"\n1( \S+){4}", "\n1 0 0 0 0", "000000.jpg has a zero or NaN quaternion"),
        ("frames", r"\n1 1 \S+", "\n1 1 nan", "frame 1 has a zero or NaN quaternion"),
        ("images", r"000001.jpg", "000000.jpg", "two images are named"),
        ("images", r"\n2 (?=.*jpg)", "\n1 ", "image id 1 occurs twice"),
        ("points3D", r" \d+ ?\n$", " 99999\n", "needs point2D 99999"),
    ],
)
def test_bad_text(name, pattern, replacement, message, work):
    edit(work / "text" / f"{name}.txt", lambda text: re.sub(pattern, replacement, text, count=1))
    with pytest.raises(InputError, match=message) as caught:
        refine(work, database=None, model="text")
    assert f"{name}.txt" in str(caught.value) and not (work / "out").exists()


@pytest.mark.parametrize("name", MODEL_FILES[:5])
@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:-3],
        lambda b: b + b"\0",
        lambda b: struct.pack("<Q", 2**60) + b[8:],
        lambda b: b"\xff" * 999,
    ],
)
def test_bad_binary(name, damage, work):
    path = work / "model" / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=name):
        read_model(work / "model")


def test_no_model_and_no_names_in_common(work):
    for path in (work / "nothing", work / "database.db", work / "text" / "empty"):
        (work / "text" / "empty").mkdir(exist_ok=True)
        with pytest.raises(InputError, match=path.name):
            read_model(path)
    edit(work / "text" / "images.txt", lambda text: text.replace(".jpg", "_b.jpg"))
    for call in (
        lambda: refine(work, model="text"),
        lambda: compare(work / "text", work / "model"),
    ):
        with pytest.raises(InputError, match="no image names in common"):
            call()


@pytest.mark.parametrize("folder", ["model", pytest.param("text", marks=pytest.mark.slow), "."])
@given(data=st.data())
def test_damage_gives_a_result_or_a_clear_error(folder, clean, data):
    with tempfile.TemporaryDirectory() as temporary:
        work = shutil.copytree(clean, Path(temporary, "work"))
        names = [name for name in (*MODEL_FILES, "database.db") if (work / folder / name).exists()]
        path = work / folder / data.draw(st.sampled_from(names))
        raw = bytearray(path.read_bytes())
        for _ in range(data.draw(st.integers(1, 4))):
            start = data.draw(st.integers(0, len(raw)))
            junk = data.draw(
                st.binary(max_size=8)
                | st.sampled_from([b"nan", b"1e999", b"-", b"\n", b"\xff" * 8])
            )
            raw[start : start + data.draw(st.sampled_from([len(junk), len(junk), 1, len(raw)]))] = (
                junk
            )
        path.write_bytes(raw)
        source = {} if folder == "." else {"database": None, "model": folder}
        try:
            refine(work, **source, reference_path=None, stop_after="triangulation")
        except RobaError as error:
            assert str(work) in str(error) and not (work / "out").exists()
        else:
            assert pycolmap.Reconstruction(work / "out").is_valid()
