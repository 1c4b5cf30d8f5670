"""Training for the landmark benchmark: each model in a fresh process, timed, or from a cache."""

import contextlib
import dataclasses
import json
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dlib
import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from jaxdescent.landmarks import PRESETS

TRAINING_SETS = ("lfpw_train", "helen_train", "afw")


def recipes(quick):
    """The arguments of `train` for each model."""
    default, fast = PRESETS["default"], PRESETS["fast"]
    if quick:
        default = fast = dataclasses.replace(fast, patch_sizes=(0.35, 0.2), patches=16, starts=8)
    return {
        "default": {"preset": default},
        "fast": {"preset": fast},
        "Global SDM": {"preset": default, "tracking": "global"},
        "SDM, turned": {"preset": default, "tracking": "sdm"},
        "Global SDM, turned": {"preset": default, "tracking": "global"},
    }


@contextlib.contextmanager
def cache_folder(description):
    """The folder for models, and the script's flags."""
    parser = common.parser(description)
    parser.add_argument("--cache", type=Path, help="keep models here, and reuse those that are")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = flags.cache or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        yield folder, flags


def face_mesh():
    return np.loadtxt(common.data_dir() / "pose" / "face_mm.csv", delimiter=",", skiprows=1)


def trained(name, faces, folder, quick):
    """A model's file, and the seconds and peak bytes that training it took."""
    path = folder / (
        name.replace(",", "").replace(" ", "_").lower() + ("_quick" if quick else "") + ".model"
    )
    record = path.with_suffix(".json")
    if record.exists() and path.exists():
        print(f"{name}: reusing {path}; its training figures are from an earlier run", flush=True)
        return path, json.loads(record.read_text())
    print(f"{name}: training", flush=True)
    if quick:
        cost = _train(name, faces, path, quick)
    else:
        # Its own process gives each its own peak of memory, and nothing already compiled.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cost = pool.submit(_train, name, faces, path, quick).result()
    record.write_text(json.dumps(cost))
    return path, cost


def _train(name, faces, path, quick):
    data = jd.io.read_annotations([faces / part for part in TRAINING_SETS[: 1 if quick else 3]])
    data = data[:60] if quick else data
    start = time.perf_counter()
    if name == "dlib":
        _train_dlib(data, quick).save(str(path))
    else:
        key, labelled = jax.random.key(0), (data.images, data.shapes, data.boxes)
        if name.endswith("turned"):
            labelled = jd.landmarks.with_turned_faces(*labelled, face_mesh(), key=key)
        jd.save(path, jd.landmarks.train(*labelled, key=key, **recipes(quick)[name]))
    return {"seconds": time.perf_counter() - start, "bytes": common.peak_bytes()}


def _train_dlib(data, quick):
    options = dlib.shape_predictor_training_options()
    options.num_threads = os.cpu_count()
    if quick:
        options.num_trees_per_cascade_level, options.oversampling_amount = 20, 5
    objects = [
        [dlib.full_object_detection(rectangle(box), [dlib.point(*p) for p in _rounded(shape)])]
        for shape, box in zip(data.shapes, data.boxes, strict=True)
    ]
    return dlib.train_shape_predictor([grey(image) for image in data.images], objects, options)


def grey(image):
    if image.ndim == 2:
        return image
    return np.rint(image @ np.float32([0.299, 0.587, 0.114])).astype(np.uint8)


def rectangle(box):
    return dlib.rectangle(*_rounded(box))


def _rounded(values):
    return np.rint(values).astype(int).tolist()
