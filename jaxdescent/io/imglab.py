"""The XML of dlib's imglab tool: images that hold boxes that hold named parts."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from jaxdescent.io.files import is_undecoded
from jaxdescent.io.numerals import parse_number
from jaxdescent.io.samples import Sample, point_name, sized_box, stack_named

_DEEPEST = 100


@dataclass
class _Element:
    attributes: dict[str, str]
    where: str
    children: list["_Element"] = field(default_factory=list)

    def text(self, name: str) -> str:
        if not self.attributes.get(name):
            raise ValueError(f"{self.where}: the attribute {name!r} is missing")
        return self.attributes[name]

    def number(self, name: str) -> float:
        text = self.text(name)
        value = parse_number(text, "." if "." in text else None, f"{self.where}, {name}")
        if np.isnan(value):
            raise ValueError(f"{self.where}, {name}: {text!r} is not a number")
        return value


def parse_imglab(text: str, path: Path) -> list[Sample]:
    """A sample for each box that has parts and is not marked `ignore`."""
    labelled = [
        (image, box, _parts(box))
        for image in _images(text, path)
        for box in image.children
        if box.children and box.attributes.get("ignore", "0").lower() in ("0", "false")
    ]
    names, shapes = stack_named([parts for _, _, parts in labelled], str(path))
    samples = []
    for (image, box, _), points in zip(labelled, shapes, strict=True):
        left, top = box.number("left"), box.number("top")
        # dlib's width counts both of the end pixels.
        corners = sized_box(left, top, box.number("width") - 1, box.number("height") - 1, box.where)
        size = None
        if {"width", "height"} <= image.attributes.keys():
            size = (int(image.number("width")), int(image.number("height")))
        name = _repair_name(image.text("file"))
        samples.append(Sample(name, points, box.where, corners, size, names))
    return samples


def _repair_name(name: str) -> str:
    """imglab declares ISO-8859-1, but writes names in the system's encoding: nowadays UTF-8."""
    with contextlib.suppress(UnicodeError):
        return name.encode("latin-1").decode("utf-8")
    return name


def _parts(box: _Element) -> dict[str, tuple[float, float]]:
    parts = {}
    for part in box.children:
        name = point_name(part.text("name"), part.where)
        if name in parts:
            raise ValueError(f"{part.where}: the box has two parts named {part.text('name')!r}")
        parts[name] = (part.number("x"), part.number("y"))
    return parts


def _images(text: str, path: Path) -> list[_Element]:
    """The <image> elements. Expat is used directly since it reports line numbers."""
    content = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(content))
    parser = expat.ParserCreate("utf-8")
    images: list[_Element] = []
    open_elements: list[tuple[str, _Element]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.lower().rpartition(":")[2]
        where = f"{path}, line {parser.CurrentLineNumber + skipped}"
        element = _Element({key.lower(): v.strip() for key, v in attributes.items()}, where)
        if not open_elements and tag != "dataset":
            raise ValueError(f"{where}: the root is <{tag}>, where imglab XML has <dataset>")
        if len(open_elements) > _DEEPEST:
            raise ValueError(f"{where}: elements are nested past the limit of {_DEEPEST} levels")
        if tag == "image":
            images.append(element)
        elif parent := {"box": "image", "part": "box"}.get(tag):
            if open_elements[-1][0] != parent:
                raise ValueError(f"{where}: a <{tag}> outside any <{parent}>")
            open_elements[-1][1].children.append(element)
        open_elements.append((tag, element))

    def refuse_entity(*_: object) -> None:
        raise ValueError(
            f"{path}, line {parser.CurrentLineNumber + skipped}: entity declarations are not "
            "read, since they can expand past any size limit"
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(content.encode("utf-8", "surrogatepass"), True)
    except expat.ExpatError as error:
        line = content.split("\n")[error.lineno - 1]
        cause = expat.ErrorString(error.code)
        cause = "not UTF-8; set the option encoding" if is_undecoded(line) else cause
        raise ValueError(f"{path}, line {error.lineno + skipped}: broken XML ({cause})") from None
    return images
