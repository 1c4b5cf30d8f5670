"""The two JSON formats: COCO keypoints, and Menpo's LJSON."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdescent.io.files import is_undecoded
from jaxdescent.io.numerals import MAX_COORDINATE, parse_number
from jaxdescent.io.samples import Sample, as_points, sized_box, unless_numbered


def parse_json(text: str, path: Path) -> dict[str, Any]:
    """The top-level object, with every key in lower case."""

    def lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = {key.strip().lower(): value for key, value in pairs}
        if len(result) < len(pairs):
            keys = sorted(key.strip().lower() for key, _ in pairs)
            twice = next(a for a, b in zip(keys, keys[1:], strict=False) if a == b)
            raise ValueError(f"the key {twice!r} appears twice in one object")
        return result

    try:
        document = json.loads(text, object_pairs_hook=lower_keys)
    except json.JSONDecodeError as error:
        line = text.split("\n")[error.lineno - 1]
        cause = "not UTF-8; set the option encoding" if is_undecoded(line) else error.msg
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: broken JSON ({cause})"
        ) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: broken JSON ({error})") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path}: COCO keypoints and LJSON have an object at the top level")
    return document


def is_ljson(document: dict[str, Any]) -> bool:
    return "annotations" not in document and ("groups" in document or "landmarks" in document)


def parse_ljson(
    document: dict[str, Any], path: Path, group: str | None
) -> Float[np.ndarray, "points 2"]:
    """The points of an LJSON file of version 1, 2 or 3, turned from (y, x) to (x, y)."""
    where, groups = str(path), document.get("groups")
    if isinstance(groups, list):
        entries = [entry for part in groups for entry in _field(part, "landmarks", list, where)]
        rows = [_field(entry, "point", list, where) for entry in entries]
    else:
        if isinstance(groups, dict):
            name = "ljson" if group is None and "ljson" in groups else group
            document = groups[_choose(list(groups), name, "group", where)]
        rows = _field(_field(document, "landmarks", dict, where), "points", list, where)
    if not rows:
        raise ValueError(f"{where}: no points")
    values = []
    for index, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != 2:
            raise ValueError(f"{where}, point {index}: expected [y, x], found {str(row)[:40]}")
        values += _numbers(row[::-1], f"{where}, point {index}")
    return as_points(values, where)


def parse_coco(document: dict[str, Any], path: Path, group: str | None) -> list[Sample]:
    """A sample for each annotation of one category that has keypoints and is not a crowd."""
    images = {}
    for index, image in enumerate(_field(document, "images", list, str(path))):
        identifier = _identifier(_field(image, "id", object, f"{path}, images[{index}]"))
        if identifier in images:
            raise ValueError(f"{path}, images[{index}]: two images have the id {identifier}")
        images[identifier] = image
    categories = {
        _identifier(category.get("id")): category
        for category in _field({"categories": []} | document, "categories", list, str(path))
        if isinstance(category, dict)
    }
    names = {key: str(category.get("name")).strip().lower() for key, category in categories.items()}
    labels = {
        key: unless_numbered(map(str, category["keypoints"]))
        for key, category in categories.items()
        if isinstance(category.get("keypoints"), list)
    }

    by_category: dict[str, list[Sample]] = {}
    for index, annotation in enumerate(_field(document, "annotations", list, str(path))):
        where = f"{path}, annotations[{index}]"
        identifier = _identifier(_field(annotation, "image_id", object, where))
        if annotation.get("iscrowd") in (1, "1") or not annotation.get("keypoints"):
            continue
        if identifier not in images:
            raise ValueError(f"{where}: no image has the id {identifier}")
        sample = _coco_sample(annotation, images[identifier], where)
        if sample is not None:
            category = _identifier(annotation.get("category_id"))
            if len(own := labels.get(category) or ()) == len(sample.points):
                sample = replace(sample, names=own)
            by_category.setdefault(names.get(category, category), []).append(sample)
    if not by_category:
        return []
    return by_category[_choose(list(by_category), group, "category", str(path))]


def _coco_sample(annotation: dict[str, Any], image: dict[str, Any], where: str) -> Sample | None:
    values = _numbers(_field(annotation, "keypoints", list, where), f"{where}, keypoints")
    if len(values) % 3:
        raise ValueError(f"{where}: {len(values)} keypoint values are not triples of x, y, flag")
    triples = np.reshape(values, (-1, 3))
    points = as_points(np.where(triples[:, 2:] > 0, triples[:, :2], np.nan).tolist(), where)
    if np.isnan(points).all():
        return None
    box = size = None
    if annotation.get("bbox"):
        bbox = _numbers(_field(annotation, "bbox", list, where), f"{where}, bbox")
        if len(bbox) != 4:
            raise ValueError(f"{where}: bbox has {len(bbox)} values, not x, y, width, height")
        box = sized_box(bbox[0], bbox[1], bbox[2], bbox[3], where)
    width, height = _numbers([image.get("width"), image.get("height")], f"{where}, its image")
    if width > 0 and height > 0:
        size = (int(width), int(height))
    return Sample(_field(image, "file_name", str, f"{where}, its image"), points, where, box, size)


def _choose(names: list[str], wanted: str | None, kind: str, where: str) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and wanted.lower() in names:
        return wanted.lower()
    problem = f"more than one {kind}" if wanted is None else f"no {kind} named {wanted!r}"
    if not names:
        raise ValueError(f"{where}: no points")
    raise ValueError(f"{where}: {problem}; set the option group to one of {', '.join(names)}")


def _identifier(value: Any) -> str:
    """7, 7.0 and "7" are the same id."""
    return str(value).strip().removesuffix(".0")


def _field(parent: Any, key: str, kind: type, where: str) -> Any:
    if not isinstance(parent, dict) or key not in parent:
        raise ValueError(f"{where}: the key {key!r} is missing")
    if not isinstance(parent[key], kind):
        expected = {list: "a list", dict: "an object", str: "text"}[kind]
        raise ValueError(f"{where}: {key!r} should be {expected}, not {str(parent[key])[:40]}")
    return parent[key]


def _numbers(values: list[Any], where: str) -> list[float]:
    def number(value: Any) -> float:
        if type(value) in (int, float) and abs(value) <= MAX_COORDINATE:
            return value
        if value is None:
            return math.nan
        return parse_number(str(value), "." if "." in str(value) else None, where)

    return [number(value) for value in values]
