"""Other programs' pose files: clean, as people save them, and damaged."""

import codecs
import json
import re

import numpy as np
import pytest
from scenes import refine, snapshot

from roba_colmap import InputError, OptionError, compare
from roba_colmap.io.poses import read_poses
from scripts.pose_samples import FLIP, FORMATS, Poses, random_poses, row, write_poses, wxyz

POSES = random_poses(6)
TEXT_FORMATS = sorted(set(FORMATS) - {"transforms"})


def assert_right(found, poses=POSES, tolerance=1e-12):
    assert found.cam_from_world == pytest.approx(poses.cam_from_world, abs=tolerance)
    assert found.centres == pytest.approx(poses.centres, abs=tolerance)


def rewritten(folder, format, change):
    """`change` takes a file's text, and returns text or bytes. Of several files, all change."""
    path = write_poses(folder, format, POSES)
    for file in path.iterdir() if path.is_dir() else [path]:
        content = change(file.read_text())
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def saved(folder, *lines, name="poses.txt"):
    (folder / name).write_text("\n".join(lines), "utf-8")
    return folder / name


@pytest.mark.parametrize("format", FORMATS)
def test_the_content_tells_the_format(format, tmp_path):
    path = write_poses(tmp_path, format, POSES)
    found = read_poses(path.rename(tmp_path / "anything"))
    assert found.format == format
    assert_right(found)
    if found.key == "name":
        assert [name.removeprefix("./images/") for name in found.names] == POSES.names


def separated_by(separator):
    return lambda text: re.sub(r"(?m)^[^#\n].*", lambda m: re.sub(r"[ ,\t]", separator, m[0]), text)


def with_decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", separated_by(";")(text))


SAVINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "byte order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "code fence": lambda text: f"```\n{text}```\n",
    "utf-16": lambda text: text.encode("utf-16"),
    "comments and blank lines": lambda text: "# 1 2 3\n" + text.replace("\n", "\n\n# 4, 5\n"),
}
TABLE_SAVINGS = {
    "commas": separated_by(","),
    "commas and blanks": separated_by(", "),
    "semicolons": separated_by(";"),
    "tabs": separated_by("\t"),
    "blanks": separated_by("  "),
    "decimal commas": with_decimal_commas,
    "title": lambda text: "Poses of scene 7\nExported on 2024-05-01, by us\n\n" + text,
    "padding": lambda text: separated_by(",")(text).replace("\n", ",,\n") + ",,,,\n",
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', separated_by(",")(text)),
}


@pytest.mark.parametrize("saving", [*SAVINGS, *TABLE_SAVINGS])
def test_files_as_people_save_them(saving, tmp_path):
    for format in FORMATS if saving in SAVINGS else TEXT_FORMATS:
        clean = read_poses(write_poses(tmp_path / "clean" / format, format, POSES))
        found = read_poses(rewritten(tmp_path / format, format, (SAVINGS | TABLE_SAVINGS)[saving]))
        assert_right(found)
        assert found.format == format
        assert found.names == clean.names or list(map(float, found.names)) == list(
            map(float, clean.names)
        )


DAMAGES = {
    "word": lambda line: re.sub(r"-?\d\.\d{9,}(?=\D*$| 0 0$|(,0\.0)+$)", "oops", line),
    "lost field": lambda line: re.sub(r"[ ,]?-?\d\.\d{9,}", "", line, count=1),
    "infinity": lambda line: re.sub(r"-?\d\.\d{9,}", "1e999", line),
    "wrong digits": lambda line: re.sub(r"(?<!\d)\d\.\d{9,}", "7.5", line),
}
# A line within the rotation of an image that is not the first.
LINES = {
    "bal": 13,
    "bundler": 9,
    "csv": 3,
    "euroc": 3,
    "kitti": 3,
    "nvm": 5,
    "strecha": 5,
    "tum": 3,
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("format", LINES)
def test_damage_is_named_with_its_line(format, damage, tmp_path):
    def change(text):
        lines = text.split("\n")
        lines[LINES[format] - 1] = DAMAGES[damage](lines[LINES[format] - 1])
        return "\n".join(lines)

    path = rewritten(tmp_path, format, change)
    if (format, damage) == ("bal", "wrong digits"):  # Any three numbers are a rotation vector.
        assert compare(path, write_poses(tmp_path, "csv", POSES)).max_l1_deg > 10
        return
    line = 60 if (format, damage) == ("bal", "lost field") else LINES[format]
    with pytest.raises(InputError, match=rf"{path.name}.*: line {line}: "):
        read_poses(path)


@pytest.mark.parametrize("format", ["bal", "bundler", "nvm", "strecha", "transforms"])
def test_a_file_that_was_cut_short(format, tmp_path):
    path = rewritten(tmp_path, format, lambda text: "\n".join(text.split("\n")[:7]))
    with pytest.raises(InputError, match="line 7: "):
        read_poses(path)


def test_a_damaged_first_row_does_not_pass_for_a_title(tmp_path):
    path = rewritten(tmp_path, "kitti", lambda text: "x" + text)
    with pytest.raises(InputError, match=r"line 1: 'x.*' is not a number"):
        read_poses(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["frames"][1]["transform_matrix"][0].pop(), "line 34: .* rows of 4"),
        (lambda c: c["frames"][1].pop("file_path"), "line 33: frame 1 has no"),
        (lambda c: c["frames"][1].pop("transform_matrix"), "line 33: .* must be there"),
        (lambda c: c.update(applied_scale=0), "must be a positive"),
        (lambda c: c.update(applied_transform=[[0] * 4] * 3), "cannot be inverted"),
        (lambda c: c.update(applied_transform=(-np.eye(4)).tolist()), "line 5: .* mirror image"),
        (lambda c: c.pop("frames"), 'no list of "frames"'),
    ],
)
def test_a_damaged_transforms_json(change, message, tmp_path):
    path = write_poses(tmp_path, "transforms", POSES)
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content, indent=1))
    with pytest.raises(InputError, match=message):
        read_poses(path)


def test_tum_or_euroc_is_not_guessed(tmp_path):
    rows = [row(name[:-4], centre, wxyz(turn.T)) for name, turn, centre in POSES.each()]
    with pytest.raises(InputError, match=r"may be tum .* or euroc .*--format1"):
        read_poses(saved(tmp_path, *rows))
    assert_right(read_poses(saved(tmp_path, *rows), "euroc"))
    assert_right(read_poses(saved(tmp_path, *rows), "tum", "wxyz"))
    header = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],"
    found = read_poses(saved(tmp_path, header + "q_RS_z []", *rows))
    assert_right(found)
    assert found.format == "euroc"
    with pytest.raises(OptionError, match="must be one of bal, "):
        read_poses(saved(tmp_path, *rows), "TUM RGB-D")


@pytest.mark.parametrize(
    ("header", "fields"),
    [
        ("# timestamp tx ty tz qx qy qz qw", lambda r, c: [1, c, np.roll(wxyz(r.T), -1)]),
        ("#time , x , y , z , qw , qx , qy , qz ", lambda r, c: [1, c, wxyz(r.T)]),
        ("Image Name,X (m),Y (m),Z (m),Q_W,Q_X,Q_Y,Q_Z", lambda r, c: ['"a, b"', c, wxyz(r)]),
        (",tz,ty,tx,qz,qy,qx,qw,note", lambda r, c: [0, -(r @ c)[::-1], wxyz(r)[::-1], "fine"]),
        ("file,r11,r12,r13,r21,r22,r23,r31,r32,r33,tx,ty,tz", lambda r, c: ["a", r, -r @ c]),
    ],
)
def test_a_header_says_what_the_columns_are(header, fields, tmp_path):
    rows = [row(*fields(turn, centre), separator=",") for _, turn, centre in POSES.each()]
    assert_right(read_poses(saved(tmp_path, header, *rows)))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["name,qw,qx,qy,qz,tx,ty", "a,1,0,0,0,1,2"], "line 1: a position needs three"),
        (["name,qw,qx,qy,qz,qz", "a,1,0,0,0,1"], "line 1: two columns are called qz"),
        (["name,qw,qx,qy,qz"], "holds no poses"),
        (["name;qw;qx;qy;qz;x;y;z", "a;1.0;0;0;0;1,234;0;0"], "line 2: .* thousands"),
        (["name,qw,qx,qy,qz,x,y,z", "a,1,0,0,0,1,,3"], "line 2: the position"),
        (["time,qw,qx,qy,qz", "#N/A,1,0,0,0", "2,1,0,0,0"], "line 2: '#N/A' is not a number"),
        (["a.jpg 1 0 0 0 1 2 3"], "line 1: .* add a header"),
        (["Dear reader"], "neither a pose file"),
    ],
)
def test_a_table_that_cannot_be_read(lines, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_poses(saved(tmp_path, *lines))


def test_other_shapes_of_kitti_and_nvm(tmp_path, caplog):
    matrices = [np.column_stack([turn.T, centre]) for _, turn, centre in POSES.each()]
    assert_right(read_poses(saved(tmp_path, *(row(m, 0, 0, 0, 1) for m in matrices))))
    timed = read_poses(saved(tmp_path, *(row(i / 2, m) for i, m in enumerate(matrices))))
    assert_right(timed)
    assert (timed.key, timed.names[1]) == ("time", "0.5")
    cameras = [row('my"photo.jpg', 800, r, -r @ c, 0, 0) for _, r, c in POSES.each()]
    found = read_poses(saved(tmp_path, "NVM_V3_R9T", "6", *cameras, "0", "1", cameras[0], "0"))
    assert_right(found)
    assert found.names[0] == "my photo.jpg" and "more than one model" in caplog.text


def test_few_digits_are_enough(tmp_path):
    path = rewritten(tmp_path, "kitti", lambda text: re.sub(r"(\.\d{3})\d+(?=\s)", r"\1", text))
    assert_right(read_poses(path), tolerance=2e-3)


def test_bundlers_list_and_its_cameras_without_a_pose(tmp_path):
    path = write_poses(tmp_path, "bundler", POSES)
    lines = path.read_text().split("\n")
    lines[7:12] = ["0 0 0"] * 5
    (tmp_path / "bundle").mkdir()
    path = saved(tmp_path / "bundle", *lines, name="bundle.out")
    table = write_poses(tmp_path, "csv", POSES)
    result = compare(path, table)
    assert (result.joined_by, result.only_in_model2) == ({"name": 5}, POSES.names[1:2])
    saved(tmp_path, *POSES.names[1:], name="list.txt")
    with pytest.raises(InputError, match=r"6 cameras, but its image list .* has 5"):
        read_poses(path)
    (tmp_path / "list.txt").unlink()
    result = compare(path, table)
    assert result.joined_by == {"order": 5} and result.max_l1_deg < 1e-9


def test_a_pose_file_as_the_reference_of_a_job(work):
    model = read_poses(work / "reference")
    poses = Poses(model.names, model.cam_from_world, model.centres)
    path = write_poses(work / "truth", "transforms", poses)
    before = snapshot(work / "truth")
    report = refine(work, reference_path=path)
    assert report.reference.after.mean_l1_deg == pytest.approx(
        refine(work).reference.after.mean_l1_deg
    )
    assert len(report.warnings) == 1 and "8 by name without folders" in report.warnings[0]
    assert snapshot(work / "truth") == before

    flipped = write_poses(work, "csv", poses._replace(cam_from_world=FLIP @ poses.cam_from_world))
    report = refine(work, reference_path=flipped)
    assert report.reference.after.mean_l1_deg > 10
    assert len(report.warnings) == 1 and "another convention" in report.warnings[0]
    with pytest.raises(OptionError, match="takes no pose file"):
        compare(work / "model", path, database_path=work / "database.db")


def test_a_models_file_stands_for_the_model(work):
    assert compare(work / "text" / "images.txt", work / "model").max_l1_deg < 1e-9


def test_one_real_scene_in_every_format(data):
    reference = data / "scenes" / "castle-P19" / "reference"
    conventions = {"c2w": "world_from_cam", "opengl": "opengl"}
    paths = sorted((data / "cases" / "pose-files").iterdir())
    for path in paths:
        hints = compare(path, reference).hints
        assert (hints[0].convention if hints else None) == conventions.get(path.name)
        result = compare(path, reference, convention1=conventions.get(path.name))
        assert result.num_images == 19 and result.max_l1_deg < 1e-9
        assert path.name == "rotations.csv" or result.positions.max < 1e-9
    assert len(paths) >= 11
    surveyed = data / "photos" / "Herz-Jesus-P8" / "gt_dense_cameras"
    assert compare(surveyed, data / "scenes" / "Herz-Jesus-P8" / "reference").max_l1_deg < 1e-6
