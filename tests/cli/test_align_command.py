"""`jaxdescent align`. The made-up stack is shaped like the real one, to share its compilation."""

import io

import numpy as np
import pandas as pd
import pytest
import skimage.data
import tifffile

import jaxdescent as jd
from jaxdescent.cli.main import main

SHIFTS = np.array([[0, 0], [3, -2], [7, -5], [12, -6]])


def matrices(table):
    return table.loc[:, "m00":"m22"].to_numpy().reshape(-1, 3, 3)


def drifting(height, width, photo):
    return np.stack([photo[90 - y :, 190 - x :][:height, :width] for x, y in SHIFTS])


@pytest.fixture
def stack(tmp_path):
    frames = drifting(201, 199, skimage.data.camera().astype(np.uint16) * 200)
    frames[2] = skimage.data.gravel()[:201, :199]
    tifffile.imwrite(tmp_path / "in.tif", frames, photometric="minisblack")
    return frames, tmp_path / "in.tif"


@pytest.mark.parametrize(("reference", "index"), [("0", 0), ("1", 1), ("previous", 0)])
def test_a_stack_is_held_still_at_its_own_depth(stack, tmp_path, capsys, reference, index):
    frames, path = stack
    output, csv = tmp_path / "out.tif", tmp_path / "warps.csv"
    flags = ["-o", str(output), "--matrices", str(csv), "--reference", reference]
    assert main(["align", str(path), *flags]) == 0
    assert "Aligned 3 of 4 frames" in capsys.readouterr().err
    table, aligned, good = pd.read_csv(csv), tifffile.imread(output), [0, 1, 3]
    assert table.success.tolist() == [1, 1, 0, 1] and np.isnan(matrices(table)[2]).all()
    np.testing.assert_allclose(
        matrices(table)[good, :2, 2], SHIFTS[good] - SHIFTS[index], atol=0.03
    )
    assert aligned.dtype == np.uint16 and aligned.shape == frames.shape
    np.testing.assert_array_equal(aligned[index], frames[index])
    assert np.abs(aligned[3] - frames[index].astype(float))[15:-15, 15:-15].mean() < 30


def test_every_page_of_a_real_microscope_stack_is_a_success(data_dir, capsys):
    assert main(["align", str(data_dir / "footage" / "pc12_stack" / "pc12-unreg.tif")]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table.success.all()
    centre = np.array([90, 105, 1])  # of the cell
    by_phase_correlation = [[0, 0], [0.09, -8.51], [-0.13, -13.68], [-0.85, -15.31], [0.31, -12.38]]
    np.testing.assert_allclose(
        (matrices(table) @ centre - centre)[:, :2], by_phase_correlation, atol=0.4
    )


def test_a_box_in_a_colour_video(tmp_path, capsys):
    source, output = tmp_path / "in.mp4", tmp_path / "out.mp4"
    jd.io.write_video(source, drifting(64, 80, skimage.data.astronaut()), fps=12)
    flags = ["--box", "8", "10", "55", "49", "--warp", "translation", "-o", str(output)]
    assert main(["align", str(source), *flags]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(matrices(table)[:, :2, 2], SHIFTS, atol=0.3)
    video = jd.io.read_video(output)
    first, *_, last = (frame[10:50, 8:56].astype(float) for frame in video)
    assert video.fps == 12 and first.shape[2] == 3 and np.abs(first - last).mean() < 8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "in.tif", "--force"], "is an input"),
        (["-o", "warps.csv"], "use --matrices"),
        (["-o", "out.png"], "must end in"),
        (["--matrices", "warps.txt"], ".csv"),
        (["--reference", "4"], "no frame 4"),
        (["--box", "0", "0", "500", "20", "-o", "out.tif"], "within the 199 × 201 frame"),
        (["--box", "0", "0", "50", "50", "--reference", "previous"], "cannot be 'previous'"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(stack, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(stack[1].parent)
    assert main(["align", "in.tif", *flags]) == 1
    assert message in capsys.readouterr().err
    assert list(stack[1].parent.iterdir()) == [stack[1]]
