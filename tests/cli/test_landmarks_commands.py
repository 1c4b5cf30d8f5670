"""The landmark commands, end to end, on warps of one portrait."""

import csv
import shlex
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from skimage.data import astronaut

import jaxdescent as jd
from jaxdescent.cli.landmarks import train as landmarks_train
from jaxdescent.cli.main import main
from jaxdescent.io.video import Video

PORTRAIT = Image.fromarray(astronaut())
POINTS = np.array([[204, 101], [246, 103], [224, 126], [204, 142], [244, 144], [222, 174]], float)
BLANK = np.full((200, 200, 3), 128, np.uint8)


def warped(angle=0.0, scale=1.0, shift=(0, 0)):
    """A 200 × 200 view of the face, and its points."""
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / scale
    offset = np.array([224, 120]) - matrix @ (np.array(shift) + 100)
    image = PORTRAIT.transform(
        (200, 200), Image.AFFINE, np.c_[matrix, offset].ravel().tolist(), Image.BILINEAR
    )
    return np.asarray(image), (POINTS + 0.5 - offset) @ np.linalg.inv(matrix).T - 0.5


def write_photos(folder, count, seed):
    random, rows = np.random.default_rng(seed), ["image,x0,y0,x1,y1"]
    for index in range(count):
        image, points = warped(random.normal(0, 0.1), random.uniform(0.8, 1.1))
        jd.io.write_image(folder / f"{index}.png", image)
        jd.io.write_points(folder / f"{index}.pts", points)
        box = np.array([55, 55, 145, 145]) + random.normal(0, 4, 4)
        rows.append(f"{index}.png," + ",".join(f"{value:.2f}" for value in box))
    (folder / "boxes.csv").write_text("\n".join(rows))


@pytest.fixture(scope="module", autouse=True)
def _small_presets():
    """The commands only pass a preset's name on, so small ones test them as well as real ones."""
    presets = {
        "default": jd.landmarks.Settings(patch_sizes=(0.35, 0.25, 0.15), starts=20),
        "fast": jd.landmarks.Settings(patch_sizes=(0.35, 0.15), starts=20),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdescent.landmarks.settings.PRESETS", presets)
        yield


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    write_photos(folder / "train", 16, 0)
    write_photos(folder / "test", 3, 1)
    assert main(["landmarks", "train", str(folder / "train"), "-o", str(folder / "model")]) == 0
    return folder


@pytest.fixture
def run(trained, tmp_path, monkeypatch, capsys):
    """Runs a command in a copy of the trained folder, and gives what it printed."""
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()

    def run(command, code=0):
        try:
            actual = main(["landmarks", *shlex.split(command)])
        except SystemExit as exit:
            actual = exit.code
        printed = capsys.readouterr()
        assert actual == code, printed.err
        return printed

    return run


def assert_same_model(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_the_default_command_gives_the_default_model(trained):
    data = jd.io.read_annotations(trained / "train")
    model = jd.landmarks.train(data.images, data.shapes, data.boxes, key=jax.random.key(0))
    assert_same_model(jd.load(trained / "model"), model)


def test_an_interrupted_run_resumes_only_with_the_same_recipe(run, monkeypatch):
    def save_and_interrupt(path, model):
        jd.save(path, model)
        if model.stages == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(landmarks_train, "save", save_and_interrupt)
        assert "resumes" in run("train train -o new", 130).err
    assert not Path("new").exists()
    assert "is a checkpoint" in run("evaluate new.checkpoint test", 1).err
    for other in ("train --seed 1", "train --preset fast", "test"):
        assert "other data or settings; add --restart" in run(f"train {other} -o new", 1).err

    lines = run("train train -o new --validation test").err.splitlines()
    assert "resuming" in lines[0] and lines[1].startswith("stage 3 of")
    assert all("validation error" in line for line in lines[1:-1])
    assert_same_model(jd.load("new"), jd.load("model"))
    assert not Path("new.checkpoint").exists()


def test_training_options(run):
    Path("model.checkpoint").write_text("damaged")
    command = "train train -o model --preset fast --boxes detector --hold-out 0.25 --mirror none"
    assert "--restart" in run(command, 1).err
    assert "12 shapes of 6 points, validating on 4" in run(f"{command} --restart").err
    model = jd.load("model")
    assert (model.box_kind, model.mirror) == ("detector", None)
    assert model.stages == 2
    assert "detector" in run("evaluate model test").out


def test_evaluate_reports_the_error_of_the_points_that_it_writes(run):
    report = run("evaluate model test --normalize 0,1 -o out.csv --overlay seen --plot c.png").out
    truth, found = jd.io.read_annotations("test"), jd.io.read_annotations("out.csv")
    distances = np.linalg.norm(found.shapes - truth.shapes, axis=2).mean(axis=1)
    error = np.mean(distances / np.linalg.norm(truth.shapes[:, 0] - truth.shapes[:, 1], axis=1))
    assert f"mean error        {error:.2%}" in report and error < 0.05
    assert found.images.paths == truth.images.paths
    assert len(list(Path("seen").iterdir())) == 3 and jd.io.read_image("c.png").std() > 0


def test_a_missed_face_is_a_failure(run):
    jd.io.write_image("test/0.png", BLANK)
    report = run("evaluate model test --boxes detector").out
    assert "not detected      1" in report and "33.33% above" in report


def test_predict_from_boxes(run):
    truth = jd.io.read_annotations("test")
    run("predict model test --boxes test/boxes.csv -o out")
    assert_allclose(jd.io.read_annotations("out").shapes, truth.shapes, atol=3)
    Path("printed.csv").write_text(run("predict model test/1.png --box 55 55 145 145").out)
    assert_allclose(jd.io.read_annotations("printed.csv").shapes, truth.shapes[1:2], atol=3)
    run("predict model test/1.png --box 55 55 145 145 -o one.pts")
    assert_allclose(jd.io.read_points("one.pts"), truth.shapes[1], atol=3)


def test_predict_detects_every_face_and_survives_a_bad_photo(run):
    image, points = warped()
    jd.io.write_image("new/two.png", np.hstack([image, image]))
    jd.io.write_image("new/two_2.png", BLANK)
    Path("new/broken.jpg").write_text("no")
    lines = run("predict model new -o out --overlay out", 1).err.splitlines()
    assert "two_2.png: no face" in lines[0] and "broken.jpg" in lines[-1]
    shapes = [jd.io.read_points(f"out/{name}.pts") for name in ("two", "two_3")]
    assert_allclose(sorted(shapes, key=np.sum), [points, points + [200, 0]], atol=3)
    x, y = shapes[0][2].round().astype(int)
    red, green, _ = jd.io.read_image("out/two.overlay.jpg")[y, x].astype(int)
    assert green > red + 50


@pytest.mark.parametrize("name", ["labels.tps", "CollectedData_me.csv"])
def test_tps_and_deeplabcut_need_no_boxes_and_come_back_in_their_format(run, name):
    data, names = jd.io.read_annotations("train"), list("abcdef")
    jd.io.write_annotations(name, data.images.paths, data.shapes, names=names, scales=0.5)
    assert "boxes: photo" in run(f"train {name} -o new").err
    output = "out.tps" if name.endswith("tps") else "out.csv --format deeplabcut"
    run(f"predict new test -o {output}")
    found = jd.io.read_annotations(output.split()[0])
    assert_allclose(found.shapes, jd.io.read_annotations("test").shapes, atol=3)
    if name.endswith("tps"):
        assert "photo" in run(f"evaluate new {name} -o again.tps").out
        assert_allclose(jd.io.read_annotations("again.tps").scales, 0.5)
    else:
        assert list(found.names) == names
        jd.io.write_video("clip.mp4", [warped()[0]] * 2)
        rows = list(csv.reader(run("track new clip.mp4 --format deeplabcut").out.splitlines()))
        assert (rows[1][4], rows[2][3], len(rows)) == ("b", "likelihood", 5)
        assert_allclose(np.float32(rows[4][1:]).reshape(6, 3)[:, :2], warped()[1], atol=3)


def test_photos_with_damaged_exif_cost_no_points(run):
    image, points = warped()
    Path("new").mkdir()
    Image.fromarray(image).save("new/a.png", exif=b"Exif\0\0junk")
    Image.fromarray(image).save("new/b.jpg", exif=b"Exif\0\0II*\0\xff\xff\xff\x7f")
    Image.fromarray(image).save("new/c.png")
    Path("new/cut.png").write_bytes(Path("new/c.png").read_bytes()[:200])
    assert "cut.png" in run("predict model new --box 55 55 145 145 -o out.csv", 1).err
    assert_allclose(jd.io.read_annotations("out.csv").shapes, [points] * 3, atol=3)


def test_track_loses_and_finds_the_face(run):
    views = [warped(0.02 * index, 1, (2 * index, -index)) for index in range(8)]
    frames = [image for image, _ in views]
    jd.io.write_video("clip.mp4", [*frames[:4], BLANK, *frames[5:]], fps=10)
    assert "7 of 8 frames" in run("track model clip.mp4 -o out.csv --overlay seen.mp4").err
    table = np.genfromtxt("out.csv", delimiter=",", skip_header=1)
    assert table[:, :2].tolist() == [[index, index == 4] for index in range(8)]
    expected = np.array([points.ravel() for _, points in views])
    expected[4] = np.nan
    assert_allclose(table[:, 3:], expected, atol=3)
    seen = jd.io.read_video("seen.mp4")
    assert (seen.n_frames, seen.fps) == (8, 10)


def test_track_keeps_the_frames_before_damage(run, monkeypatch):
    def damaged(_):
        yield from [warped()[0]] * 2
        raise ValueError("clip.mp4: cut short")

    jd.io.write_video("clip.mp4", [BLANK])
    monkeypatch.setattr(Video, "__iter__", damaged)
    printed = run("track model clip.mp4 --box 55 55 145 145 --no-detector", 1)
    assert "cut short; the first 2" in printed.err
    assert [row["lost"] for row in csv.DictReader(printed.out.splitlines())] == ["0", "0"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train absent -o new", "absent: no such file"),
        ("train train -o train/0.pts --force", "is an input"),
        ("train train -o labels.csv", "exists"),
        ("train train -o test", "is a folder"),
        ("train train -o labels.csv/new", "not a folder"),
        ("train train -o new --preset best", "--preset must be"),
        ("train train -o new --mirror 1,0", "mirror"),
        ("train train -o new --hold-out 0.99", "leaves none"),
        ("train labels.csv -o new", "0.png: no such image"),
        ("train labels.csv -o new --images test --boxes given", "no boxes"),
        ("train labels.csv -o new --images test", "1.png: shapes[1] lies outside"),
        ("train train -o new --turn labels.csv", "x, y and z of a vertex"),
        ("predict model test --format tps", "name it with -o"),
        ("predict model test -o out.csv --format tps", "must end in .tps"),
        ("evaluate labels.csv test", "labels.csv"),
        ("evaluate model labels.csv --images test", "finds 6 points"),
        ("evaluate model test --normalize pupils", "68 or 98"),
        ("evaluate model test -o test --force", "is an input"),
        ("evaluate model test -o test/boxes.csv --force", "is an input"),
        ("evaluate model test --plot curve.txt", ".png"),
        ("predict model test -o test", "exists"),
        ("predict model test -o labels.csv", "exists"),
        ("predict model test -o out.json", ".csv file, a folder"),
        ("predict model test train --overlay seen", "would share"),
        ("predict model train --boxes test/boxes.csv", "no box for 3.png"),
        ("predict model test --box 9 9 5 5", "X0 < X1"),
        ("predict model absent.png", "absent.png: no such file"),
        ("predict model blank.png -o out.csv", "no face found in blank.png"),
        ("track model labels.csv", "labels.csv"),
        ("track model clip.mp4 --overlay clip.mp4 --force", "is an input"),
        ("track model clip.mp4 -o out.mp4", "use --overlay"),
        ("track model clip.mp4 --overlay out.txt", ".mp4"),
        ("track model clip.mp4 --no-detector", "needs --box"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, command, message):
    Path("labels.csv").write_text("0.png,9,9,50,60,70,20\n1.png,909,909,950,960,970,920")
    jd.io.write_image("blank.png", BLANK)
    jd.io.write_video("clip.mp4", [BLANK])
    before = files()
    (line,) = run(command, 1).err.splitlines()
    assert message in line
    assert files() == before


def test_bad_options_and_force(run):
    assert "from 0 to 1" in run("predict model test --threshold 5", 2).err
    Path("out.csv").write_text("old")
    run("predict model test --box 55 55 145 145 -o out.csv --force")
    assert len(jd.io.read_annotations("out.csv")) == 3
