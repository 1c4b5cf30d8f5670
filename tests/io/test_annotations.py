"""Every format, holding the same two shapes, clean and as people really save it."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxdescent.io import read_annotations, read_points, write_annotations, write_points

NAN = np.nan
SHAPES = np.array([[[10.5, 20.25], [1234.5, 40], [5, 6]], [[11, -2.5], [31, 41.75], [NAN, NAN]]])
BOXES = np.array([[1, 2, 30, 40], [5, 6, 70, 80]])
NAMES = ["a.png", "bé.png"]

PTS = "version: 1\nn_points: 3\n{\n11.5 21.25\n1235.5 41\n6 7\n}\n"
WIDE = "image,x0,y0,x1,y1,x2,y2\na.png,10.5,20.25,1234.5,40,5,6\nbé.png,11,-2.5,31,41.75,,\n"
LONG = """image,point,x,y
a.png,10,5,6
a.png,1,10.5,20.25
a.png,2,1234.5,40
bé.png,01,11,-2.5
bé.png,2,31,41.75
"""
XML = """<?xml version='1.0' encoding='ISO-8859-1'?>
<dataset><images>
<image file='a.png'><box top='2' left='1' width='30' height='39'>
  <part name='10' x='5' y='6'/><part name='1' x='10.5' y='20.25'/><part name='2' x='1234.5' y='40'/>
</box><box top='1' left='1' width='9' height='9' ignore='1'><part name='1' x='1' y='1'/></box>
</image>
<image file='bé.png'><box top='6' left='5' width='66' height='75'>
  <part name='01' x='11' y='-2.5'/><part name='02' x='31' y='41.75'/>
</box><box top='1' left='1' width='9' height='9'/></image>
</images></dataset>
"""
COCO = {
    "images": [{"id": 7, "file_name": "bé.png"}, {"id": 3, "file_name": "a.png"}],
    "annotations": [
        {
            "image_id": 3,
            "keypoints": [10.5, 20.25, 2, 1234.5, 40, 1, 5, 6, 2],
            "bbox": [1, 2, 29, 38],
        },
        {"image_id": 7, "keypoints": [11, -2.5, 2, 31, 41.75, 2, 9, 9, 0], "bbox": [5, 6, 65, 74]},
        {"image_id": 7, "keypoints": [0] * 9, "bbox": [0, 0, 0, 0]},
        {"image_id": 7, "keypoints": [1] * 9, "iscrowd": 1},
    ],
}
DATASETS = {
    "wide.csv": WIDE,
    "long.csv": LONG,
    "faces.xml": XML,
    "coco.json": json.dumps(COCO, indent=1, ensure_ascii=False),
}


def european(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


@pytest.fixture
def save(tmp_path):
    """Writes a file beside two images, whose pixels are 1 and 2."""
    for value, name in enumerate(NAMES, 1):
        Image.new("L", (8, 6), value).save(tmp_path / name)

    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_is_the_data(data):
    assert_array_equal(data.shapes, SHAPES)
    assert [image[0, 0] for image in data.images] == [1, 2]


@pytest.mark.parametrize("name", DATASETS)
def test_every_format_however_saved(save, name, saved):
    data = read_annotations(save(name, saved(DATASETS[name])))
    assert_is_the_data(data)
    tight = [[5, 6, 1234.5, 40], [11, -2.5, 31, 41.75]]
    assert_array_equal(data.boxes, tight if name.endswith("csv") else BOXES)
    assert list(data.has_box) == [not name.endswith("csv")] * 2


@pytest.mark.parametrize(
    "text",
    [
        european(WIDE),
        european(LONG),
        european(WIDE).replace("1234,5", "1.234,5"),
        european(WIDE).replace("1234,5", "1\u00a0234,5").replace(";", "\t"),
        "sep=;\n" + european(WIDE),
        WIDE.replace("1234.5", '"1,234.5"').replace("-", "\u2212"),
        re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', WIDE),
        WIDE.replace(",", " , "),
        WIDE.replace(",,", ",NaN,NA").replace(",", " "),
        WIDE.replace(",,", ",0,0"),
        WIDE.replace(",,", ",-1,-1"),
        "Faces, batch 2\n,,,,,,\n" + WIDE,
        "Faces;;;;;;\n" + european(WIDE),
        WIDE.replace("\n", ",,\n"),
        WIDE.replace("y2\n", "y2\n,px,px,px,px,px,px\n") + "Total,1,2,3,4,5,6\n",
        WIDE.replace("\nbé", "\n" + WIDE.split("\n")[0] + "\nbé"),
        WIDE.split("\n", 1)[1],
        WIDE.replace("image,x0,y0,x1,y1,x2,y2", ",0,1,2,3,4,5"),
        WIDE.replace("x0,y0,x1,y1,x2,y2", "Nose X (px),Nose Y (px),eyeX,eyeY,chin.x,chin.y"),
        WIDE.replace(".png", ""),
        WIDE.replace("a.png", "C:\\photos\\a.png"),
        "index,category,y10,x10,x1,x2,y1,y2,file\n"
        "0,4,6,5,10.5,1234.5,20.25,40,a.png\n1,4,,,11,31,-2.5,41.75,bé.png",
    ],
)
def test_csv_dialects(save, text):
    assert_is_the_data(read_annotations(save("points.csv", text)))


def test_digit_groups_follow_the_rest_of_the_file(save):
    def first(row):
        return read_annotations(save("p.csv", f"image;x0;y0\na.png;{row}")).shapes[0, 0, 0]

    assert first("1.234;2,5") == first("1,234;2.5") == 1234
    assert first("1.234;2.5") == first("1,234;2,5") == first("1,234;200,125") == 1.234


def test_placeholders_can_be_real_points(save):
    path = save("p.csv", "a.png,0,0,0,5")
    assert_array_equal(read_annotations(path).shapes, [[[NAN, NAN], [0, 5]]])
    assert_array_equal(read_annotations(path, placeholders=()).shapes, [[[0, 0], [0, 5]]])


@pytest.mark.parametrize(
    "content",
    [
        "Gesicht Nr. 3, Müller\n".encode("cp1252") + PTS.encode(),
        PTS.replace(".", ","),
        re.sub(r"(\d) (\d)", r"\1;\2", PTS).replace(".", ","),
        "11.5,21.25\n1235.5, 41\n6,7",
        "My points\nx y\n11.5\t21.25\n1235.5 41 # eye\n6 7",
        "3\n11.5 21.25\n1235.5 41\n6 7",
    ],
)
def test_pts_dialects(save, content):
    assert_array_equal(read_points(save("a.pts", content)), SHAPES[0])


@pytest.mark.parametrize(
    "boxes",
    [
        "image,x0,y0,x1,y1\nbé.png,5,6,70,80\na.png,1,2,30,40\nother.png,1,1,2,2",
        "Boxes\nFile;Left;Top;Width;Height\nA.PNG;1,0;2;29;38\nbe\u0301.png;5;6;65;74",
        "a,1,2,30,40\nbé,5,6,70,80",
    ],
)
def test_folder_with_boxes(save, tmp_path, boxes):
    save("a.PTS", PTS)
    write_points(tmp_path / "bé.pts", SHAPES[1])
    save("._a.pts", b"\0\5\x16\7")
    save("Boxes.csv", boxes)
    data = read_annotations(tmp_path)
    assert_is_the_data(data)
    assert_array_equal(data.boxes, BOXES)


def test_pts_however_saved(save, saved):
    assert_array_equal(read_points(save("a.pts", saved(PTS))), SHAPES[0])


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("min_x,min_y,max_x,max_y", "1,2,30,40"),
        ("MinX,MaxX,MinY,MaxY", "1,30,2,40"),
        ("face_xmin,face_ymin,face_xmax,face_ymax", "1,2,30,40"),
        ("roi_x1,roi_y1,roi_x2,roi_y2", "1,2,30,40"),
        ("face_x,face_y,face_w,face_h", "1,2,29,38"),
        ("min_x,min_y,width,height", "1,2,29,38"),
    ],
)
def test_a_box_is_never_taken_for_points(save, columns, values):
    data = read_annotations(save("a.csv", f"image,{columns},x0,y0,x1,y1\na.png,{values},5,6,7,8"))
    assert_array_equal(data.shapes, [[[5, 6], [7, 8]]])
    assert_array_equal(data.boxes, BOXES[:1])


def test_named_points_keep_their_names(save):
    header = "image,top_left_x,top_left_y,center_x,center_y,note"
    data = read_annotations(save("a.csv", f'{header}\na.png,1,2,3,4,"two\nlines"'))
    assert data.names == ("top_left", "center")
    assert read_annotations(save("a.csv", WIDE)).names is None


@pytest.mark.parametrize("bbox", [[0, 0, 0, 0], [5, 6, 0, 9], [-1, -1, -1, -1], []])
def test_an_empty_coco_box_is_no_box(save, bbox):
    first, second = COCO["annotations"][:2]
    document = COCO | {"annotations": [first, second | {"bbox": bbox}]}
    data = read_annotations(save("a.json", json.dumps(document)))
    assert_is_the_data(data)
    assert list(data.has_box) == [True, False]


def test_a_long_run_of_carriage_returns(save):
    assert_is_the_data(read_annotations(save("a.csv", WIDE.replace("\nb", "\r" * 200_000 + "b"))))


def test_ljson_versions_have_y_first(save):
    rows = [[-2.5, 11], [41.75, 31], [None, None]]
    landmarks = {"landmarks": {"points": rows}}
    other = {"landmarks": {"points": [[1, 2]]}}
    for document in (
        {"groups": [{"landmarks": [{"point": row} for row in rows]}]},
        landmarks,
        {"groups": {"pupils": other, "LJSON": landmarks}},
    ):
        path = save("bé.ljson", json.dumps(document))
        assert_array_equal(read_annotations(path).shapes, SHAPES[1:])
    assert_array_equal(read_points(path, group="pupils"), [[2, 1]])


def test_coco_categories_are_not_mixed(save):
    first, second = COCO["annotations"][:2]
    document = COCO | {
        "categories": [{"id": 1, "name": "cat"}, {"id": 2, "name": "Dog"}],
        "annotations": [first | {"category_id": 1}, second | {"category_id": 2}],
    }
    path = save("pets.json", json.dumps(document))
    assert_array_equal(read_annotations(path, group="Dog").shapes, SHAPES[1:])
    with pytest.raises(ValueError, match="more than one category.*cat, dog"):
        read_annotations(path)


def test_images_are_lazy_and_may_be_elsewhere(save, tmp_path):
    (tmp_path / "labels").mkdir()
    path = save("labels/points.csv", WIDE)
    data = read_annotations(path)
    with pytest.raises(FileNotFoundError, match="a.png"):
        data.images[0]
    assert_is_the_data(read_annotations(path.parent, images=tmp_path))


def test_joining_and_selecting(save):
    data = read_annotations([save("a.csv", WIDE), save("b.xml", XML)])
    assert len(data) == 4
    for subset in (data[2:], data[[2, 3]], data[data.has_box]):
        assert_is_the_data(subset)
        assert_array_equal(subset.boxes, BOXES)
    with pytest.raises(TypeError, match="one sample"):
        data[0]


def test_a_code_page_is_never_guessed_blindly(save):
    path = save("p.csv", "image,x0,y0\nЯна.png,1,2".encode("cp1251"))
    with pytest.raises(ValueError, match=r"p\.csv, line 2: .*encoding"):
        read_annotations(path)
    assert read_annotations(path, encoding="cp1251").images.paths[0].name == "Яна.png"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.pts", "", "empty"),
        ("a.pts", PTS[:-6], "line 5: the file ends before"),
        ("a.pts", PTS.replace("6 7\n", ""), "line 2: n_points is 3, but 2"),
        ("a.pts", PTS.replace("6 7", "6 7 8"), "line 6: expected 'x y'"),
        ("a.pts", PTS + PTS, "line 10: more points"),
        ("a.pts", "1o 2\n3 4", "line 1: '1o' is not a number"),
        ("a.pts", "1e99 2", "line 1: 1e99 is past the limit"),
        ("a.pts", "1 2\n" * 10_001, "past the limit of 10,000"),
        ("a.csv", "image;x0;y0\n\na.png;1.234;5", "line 3, column 'x0'.*1.234 or 1234"),
        ("a.csv", WIDE.replace("41.75", "inf"), "line 3, column 'y1': 'inf' is not"),
        ("a.csv", WIDE.replace("41.75", ""), "line 3: point 1 .* only one coordinate"),
        ("a.csv", WIDE.replace("10.5", "10,5"), "line 2: expected 7 cells, found 8"),
        ("a.csv", WIDE[:-4], "line 3: expected 7 cells, found 5"),
        ("a.csv", WIDE.replace("x2", "x1"), "line 1: point '1' has 2 x columns"),
        ("a.csv", "image,a,b\na.png,1,2", "line 1: .* not recognised"),
        ("a.csv", "a.png,1,2,3", "line 1: 3 columns .* not pairs"),
        ("a.csv", "image,x0,y0\n", "line 1: no rows"),
        ("a.csv", "image,x0,y0\na.png,,", "no labelled points"),
        ("a.csv", LONG + "a.png,2,1,1", "line 7: a.png has the point '2' twice"),
        ("a.csv", "a.png" + ",1" * 500_000, "line 1: past the limit"),
        ("a.csv", 'a.jpg,1,2,3,4,"5 inch\nb.jpg,1,2,3,4,\nc.jpg,1,2,3,4,', "line 1: a quotation"),
        ("a.csv", 'image,x0,y0,n\na,1,2,"5\nb,1,2,6"\nc,1,2,7', "line 2: a quotation mark"),
        ("a.csv", "image,tl_x,tl_y,br_x,br_y,x0,y0\na,1,2,3,4,5,6", "'tl_x' may be no landmark"),
        ("a.pts", "1 2" + "\r" * 200_000 + "3 4", "too many lines"),
        ("a.xml", "<dataset>" + "<a>" * 1_000_000, "nested past the limit"),
        ("a.csv", b"PK\3\4....", "workbook"),
        ("a.csv", WIDE.encode("utf-16")[:-1], "line 3: not valid utf-16"),
        ("a.xml", XML[:-30], "line 9: broken XML"),
        ("a.xml", XML.replace("x='31'", ""), "line 8: the attribute 'x' is missing"),
        ("a.xml", XML.replace("'02'", "'1'"), "line 8: .* two parts"),
        ("a.xml", XML.replace("'66'", "'-6'"), "line 7: the box .* needs x0 < x1"),
        ("a.xml", "<annotation/>", "line 1: the root is <annotation>"),
        ("a.xml", "<!DOCTYPE d [<!ENTITY a 'b'>]><dataset/>", "line 1: entity"),
        ("a.json", '{\n"images": [,]}', "line 2, column 12: broken JSON"),
        ("a.json", "[" * 100_000, "broken JSON"),
        ("a.json", json.dumps(COCO | {"images": []}), r"annotations\[0\]: no image has the id 3"),
        ("a.json", json.dumps(COCO).replace("5, 6, 2]", "5, 6]"), "not triples"),
        ("a.ljson", '{"landmarks": {"points": [[1, 2, 3]]}}', r"point 0: expected \[y, x\]"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_errors_name_file_line_and_cause(save, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_annotations(save(name, content))


def test_errors_of_folders(save, tmp_path):
    def refuses(message):
        with pytest.raises(ValueError, match=message):
            read_annotations(tmp_path)

    (tmp_path / "trainset").mkdir()
    refuses("no .pts.*name one of trainset")
    save("a.csv", WIDE), save("b.xml", XML)
    refuses("several annotation files; name one of a.csv, b.xml")
    save("a.pts", "1 2\n3 4"), save("b.pts", PTS), save("c.pts", PTS)
    refuses(r"a\.pts: 2 points, where .*b\.pts has 3")
    save("boxes.csv", "a,1,1,2,2\nb,1,1,2,2")
    refuses(r"boxes\.csv: no row for c\.pts")
    save("boxes.csv", "a,1,1,2,2\na,1,1,3,3")
    refuses("line 2: a second, different box")
    save("a.jpg", "x")
    refuses(r"a\.jpg or a\.png")
    with pytest.raises(FileNotFoundError, match="absent"):
        read_annotations(tmp_path / "absent")


@pytest.mark.parametrize(
    ("name", "size"), [("a.pts", 5 * 2**20), ("a.csv", 129 * 2**20), ("a.json", 513 * 2**20)]
)
def test_large_files_are_refused_unread(tmp_path, name, size):
    with (tmp_path / name).open("wb") as file:
        file.truncate(size)
    with pytest.raises(ValueError, match=f"{name}: .* past the limit"):
        read_annotations(tmp_path / name)


def test_written_csv_reads_back_and_stays_text(tmp_path):
    names = ["=1+1.png", "-2.png", "@a.png", "+b.png", "007", "1-2", 'a;=b,"c".png', "bé.png"]
    shapes, boxes = np.tile(SHAPES, (4, 1, 1)), np.tile(BOXES, (4, 1))
    paths = [tmp_path / name for name in names]
    write_annotations(tmp_path / "out.csv", paths, shapes, boxes, confidence=np.ones(8))
    data = read_annotations(tmp_path / "out.csv")
    assert list(data.images.paths) == paths
    assert_array_equal(data.shapes, shapes)
    assert_array_equal(data.boxes, boxes)
    lines = (tmp_path / "out.csv").read_text("utf-8").splitlines()
    assert lines[0].startswith("\ufeffimage,confidence,box_x0")
    assert all(line.lstrip('"').startswith("./") for line in lines[1:7])
    assert lines[7].startswith('"')


def test_writers_check_their_input(tmp_path):
    with pytest.raises(ValueError, match="to match images"):
        write_annotations(tmp_path / "a.csv", ["a.png"], SHAPES)
    with pytest.raises(ValueError, match="boxes must have shape"):
        write_annotations(tmp_path / "a.csv", NAMES, SHAPES, BOXES[:1])
    with pytest.raises(ValueError, match=r"shape \(points, 2\)"):
        write_points(tmp_path / "a.pts", SHAPES)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("faces/afw", (337, 68), (115.19, 138.034)),
        ("formats/coco/aflw", (2, 19), (337.283414, 205.789050)),
        ("formats/coco/cofw", (2, 29), (46.562535, 120.075755)),
        ("formats/coco/wflw", (4, 98), (440.696106, 132.732559)),
        ("formats/csv/named_columns.csv", (20, 68), (201, 348)),
        ("formats/csv/numbered_columns.csv", (20, 68), (25, 44)),
        ("formats/imglab/testing_with_face_landmarks.xml", (25, 68), (277, 194)),
        ("formats/menpo/einstein.pts", (1, 68), (356.417253, 307.455774)),
        ("formats/menpo/lenna.ljson", (1, 68), (200.534483, 268.62069)),
        ("formats/pts_headerless", (1, 68), (720.189915, 228.034461)),
    ],
)
def test_files_of_other_tools(data_dir, name, shape, first):
    data = read_annotations(data_dir / name)
    assert data.shapes.shape == (*shape, 2)
    assert_allclose(data.shapes[0, 0], first, atol=1e-6)
    assert np.nanmin(data.shapes) > 0
    if "csv" not in name:
        assert (data.shapes[-1].max(axis=0) < data.images[-1].shape[1::-1]).all()
