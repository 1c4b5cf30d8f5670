"""Whatever is done to a file, its reader gives a result or a ValueError that names the file."""

import gzip
import json
import os
import random
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.numpy
import tifffile

import jaxdescent as jd
from jaxdescent import io
from jaxdescent.io import models

ROUNDS = int(os.environ.get("JAXDESCENT_MUTATIONS", 200))
SAVED = Path(__file__).parent / "saved"
COCO = {
    "images": [{"id": 1, "file_name": "a.png", "width": 8, "height": 6}],
    "categories": [{"id": 1, "name": "cat", "keypoints": ["nose", "ear"]}],
    "annotations": [
        {"image_id": 1, "category_id": 1, "keypoints": [1, 2, 2, 3, 4.5, 1], "bbox": [1, 2, 3, 4]}
    ],
}
TEXTS = {
    "a.pts": "version: 1\nn_points: 2\n{\n11.5 21.25\n6 7\n}\n",
    "a.ljson": '{"groups": {"LJSON": {"landmarks": {"points": [[1, 2.5], [null, null]]}}}}',
    "coco.json": json.dumps(COCO),
    "wide.csv": "image,xmin,ymin,xmax,ymax,x0,y0,x1,y1\na.png,1,2,3,4,5.5,6,,\na.png,,,,,1,2,3,4\n",
    "long.csv": "sep=;\nimage;point;x;y\na.png;1;5,5;6\na.png;2;7;8\nb.png;2;7;8\n",
    "bare.csv": "a.png,1,2,3.5,4\nb.png,5,6,7,8\n",
    "mice.csv": "scorer,,s,s,s,s\nindividuals,,a,a,b,b\nbodyparts,,n,n,n,n\ncoords,,x,y,x,y\n"
    "day,a.png,1.5,2,3,4\nday,b.png,,,5,6\n",
    "a.xml": "<?xml version='1.0' encoding='ISO-8859-1'?><dataset><image file='a.png' width='8' "
    "height='6'><box top='2' left='1' width='3' height='4'><part name='0' x='5' y='6'/></box>"
    "</image></dataset>",
    "a.tps": "LM=2\n1.5 2\n-1 -1\nCURVES=1\nPOINTS=1\n3 4\nIMAGE=a.png\nID=0\nSCALE=0.5\n",
    "a.bal": "1 1 2\n0 0 1.5 2\n0 0 3 4\n" + "0.5\n" * 12,
    "plane.g2o": "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nFIX 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n",
    "space.g2o": "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0 1" + " 1" * 21 + "\n",
}
JUNK = [
    *(bytes([byte]) for byte in b"\0\n\r\t ,;\"'-.=#<>{}[]/\\\xff0"),
    *(
        b"",
        b"null",
        b"true",
        b"[]",
        b"{}",
        b"nan",
        b"1e999",
        b"1e308",
        b"-1",
        b"9" * 400,
        b"9" * 5000,
    ),
    *(word.encode() for word in ("²", "٣", "\u2028", "\\ud800", "\\u0000", "x" * 300, "1e6")),
]


def reader_of(name):
    return {".bal": io.read_bal, ".g2o": io.read_g2o}.get(Path(name).suffix, io.read_annotations)


def mutated(data, draw):
    for _ in range(draw.choice([1, 1, 2, 3])):
        words = [match.span() for match in re.finditer(rb"[\w.]+|\[[^][]*\]|.*\n", data)] or [
            (0, 0)
        ]
        start = draw.randrange(len(data) + 1)
        start, stop = draw.choice([draw.choice(words), (start, start + draw.randrange(4))])
        other = data[slice(*draw.choice(words))]
        new = draw.choice([draw.choice(JUNK), draw.choice(JUNK), other, 2 * data[start:stop]])
        data = data[:start] + new + (data[stop:] if draw.random() < 0.95 else b"")
    return data


def with_other_bytes(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 2, 4])):
        place = draw.randrange(min(len(data), 2000))
        data[place] = draw.choice([0, 1, 2, 3, 8, 255, draw.randrange(256)])
    return bytes(data[: draw.randrange(len(data))] if draw.random() < 0.1 else data)


def outcome(read, path, content=None):
    """The result, or None if the file was refused."""
    if content is not None:
        path.write_bytes(content)
    try:
        return read(path)
    except ValueError as error:
        assert path.name in str(error) and not isinstance(error, UnicodeError), content
    except FileNotFoundError as error:
        assert path.suffix == ".tps" and "its height is needed" in str(error), content
    return None


@pytest.mark.parametrize("name", TEXTS)
def test_text_files(tmp_path, name):
    io.write_image(tmp_path / "a.png", np.zeros((6, 8)))
    read, path, whole = reader_of(name), tmp_path / name, TEXTS[name].encode()
    assert outcome(read, path, whole) is not None
    draw = random.Random(name)
    for _ in range(ROUNDS):
        content = mutated(whole, draw)
        if isinstance(result := outcome(read, path, content), io.Annotations):
            assert not np.isinf(result.shapes).any() and np.isfinite(result.boxes).all(), content
        elif result is not None:
            assert all(np.isfinite(array).all() for array in result), content


@pytest.mark.parametrize("name", ["a.gz", "a.png", "a.jpg", "a.tif", "stack.tif"])
def test_binary_files(tmp_path, name):
    path, read, pixels = tmp_path / name, io.read_image, np.arange(144).reshape(6, 8, 3) / 144
    if name == "a.gz":
        path.write_bytes(gzip.compress(TEXTS["a.bal"].encode(), mtime=0))
        read = io.read_bal
    elif name == "stack.tif":
        tifffile.imwrite(path, pixels.T.astype("f4"), imagej=True, compression="deflate")

        def read(path):
            return list(io.read_video(path))
    else:
        io.write_image(path, pixels)
    whole, draw = path.read_bytes(), random.Random(name)
    for _ in range(ROUNDS):
        outcome(read, path, with_other_bytes(whole, draw))


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_model_files(tmp_path, saved):
    path, whole, draw = tmp_path / "a.safetensors", saved.read_bytes(), random.Random(saved.name)
    with safetensors.safe_open(saved, "numpy") as file:
        header = file.metadata()
    arrays = safetensors.numpy.load(whole)
    for _ in range(ROUNDS // 4):
        outcome(jd.load, path, with_other_bytes(whole, draw))
        # With a checksum to match, so that the description itself is put to the test.
        description = mutated(header["model"].encode(), draw).decode(errors="replace")
        changed = {"model": description, "checksum": models._checksum(description, arrays)}
        outcome(jd.load, path, safetensors.numpy.save(arrays, header | changed))


# Each takes well under a second. In quadratic time, each would take minutes.
RUNS = [b"\r", b" ", b"\t", b"0", b'"', b"1,", b"{", b"<a>", b"a/", b"Total,1,2\n"]


@pytest.mark.parametrize("name", TEXTS)
def test_long_runs(tmp_path, name):
    io.write_image(tmp_path / "a.png", np.zeros((6, 8)))
    whole, draw = TEXTS[name].encode(), random.Random(name)
    for run in [RUNS[0], *draw.sample(RUNS, min(ROUNDS // 200, len(RUNS)))]:
        place = draw.randrange(len(whole))
        content = whole[:place] + run * (200_000 // len(run)) + whole[place:]
        outcome(reader_of(name), tmp_path / name, content)
