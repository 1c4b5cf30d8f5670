import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxdescent.io import read_annotations, write_annotations

NAN = np.nan
LABELS = """scorer,me,me,me,me
bodyparts,snout,snout,tail,tail
coords,x,y,x,y
labeled-data/day1/a.png,21.521,265.428,33.5,40
labeled-data/day1/empty.png,,,,
labeled-data/day1/bé.png,10.25,8,,
"""
SHAPES = np.array([[[21.521, 265.428], [33.5, 40]], [[10.25, 8], [NAN, NAN]]])
ANIMALS = """scorer,,,me,me,me,me,me,me
individuals,,,Ann,Ann,Bo,Bo,single,single
bodyparts,,,snout,snout,snout,snout,food,food
coords,,,x,y,x,y,x,y
labeled-data,day1,a.png,1,2,3,4,5,6
labeled-data,day1,bé.png,,,7,8,,
"""


@pytest.fixture
def frames(tmp_path):
    folder = tmp_path / "labeled-data" / "day1"
    folder.mkdir(parents=True)
    for name in ("a.png", "bé.png"):
        Image.new("L", (8, 6)).save(folder / name)
    return [folder / "a.png", folder / "bé.png"]


def read(frames, content, **options):
    path = frames[0].with_name("CollectedData_me.csv")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_annotations(path, **options)


def assert_is_the_data(data, frames):
    assert_array_equal(data.shapes, SHAPES)
    assert list(data.images.paths) == frames


def test_however_saved(frames, saved):
    data = read(frames, saved(LABELS))
    assert_is_the_data(data, frames)
    assert [name.lower() for name in data.names] == ["snout", "tail"]


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r"(\d)\.(\d)", r"\1,\2", LABELS.replace(",", ";")),
        LABELS.replace(",", "\t"),
        LABELS.replace("/", "\\"),
        LABELS.replace("day1", "renamed since"),
        re.sub(r"^(scorer|bodyparts|coords)", r"\1,,", LABELS, flags=re.M).replace("/", ","),
        re.sub(r"[^,\n]+", r'"\g<0>"', LABELS),
        LABELS.replace("snout,snout,tail,tail", "1,1,2,2"),
        LABELS.replace("snout,snout,tail,tail", "x,,y,"),
        LABELS.replace("\n", ",checked\n"),
        "Mice, day 1\n\n" + LABELS.replace("\n", ",,\n"),
    ],
)
def test_dialects(frames, text):
    assert_is_the_data(read(frames, text), frames)


def test_a_project_joins_its_videos_by_the_names_of_the_parts(frames, tmp_path):
    read(frames, LABELS)
    frames[0].with_name("machinelabels-iter0.csv").write_text(LABELS, "utf-8")
    assert_is_the_data(read_annotations(frames[0].parent), frames)
    other = tmp_path / "labeled-data" / "day2" / "CollectedData_me.csv"
    other.parent.mkdir()
    other.write_text("bodyparts,tail,tail,snout,snout\ncoords,x,y,x,y\nc.png,1,2,3,4")
    for folder in (tmp_path, tmp_path / "labeled-data"):
        data = read_annotations(folder)
        assert_array_equal(data.shapes, [*SHAPES, [[3, 4], [1, 2]]])
        assert data[:1].names == ("snout", "tail")


def test_each_animal_is_a_sample(frames):
    data = read(frames, ANIMALS)
    assert_array_equal(data.shapes[:, 0], [[1, 2], [3, 4], [7, 8]])
    assert list(data.images.paths) == [frames[0], *frames]
    assert_array_equal(read(frames, ANIMALS, group="bo").shapes[:, 0], [[3, 4], [7, 8]])
    assert read(frames, ANIMALS, group="single").names == ("food",)
    with pytest.raises(ValueError, match="no individual named 'Cy'.*Ann, Bo, single"):
        read(frames, ANIMALS, group="Cy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABELS.replace("tail,tail", "tail,ear"), "line 3: the part 'tail' needs"),
        (LABELS.replace("tail", "snout"), "line 3: the part 'snout' has two x"),
        (LABELS.replace("y,x,y", "y,z,y"), "line 3: 3-D points"),
        (LABELS.replace("bodyparts", "parts"), "needs rows of bodyparts"),
        (LABELS.replace("33.5", "n"), "line 4, column 4: 'n' is not a number"),
        (LABELS.replace(",8,", ",,"), "line 6: point 0 .* only one coordinate"),
        (LABELS[:-3], "line 6: expected 5 cells, found 3"),
        (ANIMALS.replace("single", "Cy"), "individuals differ"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_errors(frames, text, message):
    with pytest.raises(ValueError, match=f"CollectedData_me.csv.*{message}"):
        read(frames, text)


def test_labels_are_written_as_deeplabcut_loads_them(frames):
    path = frames[0].with_name("CollectedData_Ann.csv")
    write_annotations(path, frames, SHAPES, names=["snout", "tail, tip"], confidence=[1, 1])
    table = pd.read_csv(path, header=[0, 1, 2], index_col=0)
    assert table.columns.names == ["scorer", "bodyparts", "coords"]
    assert table.loc["labeled-data/day1/a.png", ("Ann", "tail, tip", "y")] == 40
    assert_array_equal(table.to_numpy().reshape(2, 2, 2), SHAPES)
    assert_is_the_data(read_annotations(path), frames)


def test_predictions_have_likelihoods_and_individuals(frames, tmp_path):
    path, images, shapes = tmp_path / "out.csv", [frames[0], *frames], SHAPES[[1, 0, 1]]
    write_annotations(path, images, shapes, confidence=[0.1, 0.2, 0.3], format="deeplabcut")
    table = pd.read_csv(path, header=[0, 1, 2, 3], index_col=0)
    assert table["jaxdescent", "individual1", "bodypart1", "likelihood"].tolist() == [0.1, 0.3]
    data = read_annotations(path)
    assert list(data.images.paths) == images
    assert_array_equal(data.shapes, shapes)


def test_real_mouse(data_dir):
    project = data_dir / "objects" / "dlc_openfield"
    data = read_annotations(project)
    file = project / "labeled-data" / "m4s1" / "CollectedData_Pranav.csv"
    table = pd.read_csv(file, header=[0, 1, 2], index_col=0)
    assert_allclose(data.shapes, table.to_numpy().reshape(116, 4, 2))
    assert list(data.images.paths) == [project / name for name in table.index]
    assert data.names == ("snout", "leftear", "rightear", "tailbase")
