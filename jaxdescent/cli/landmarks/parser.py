"""The arguments of `jaxdescent landmarks`. Each command's module loads only when it runs."""

import argparse
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

_CORNERS = ("X0", "Y0", "X1", "Y1")
_DATA_HELP = "a .pts folder, or an imglab XML, COCO, LJSON, TPS, DeepLabCut or CSV file"


def add_commands(subparsers: Any) -> None:
    """Add `landmarks train`, `evaluate`, `predict` and `track`."""
    summary = "train a landmark model, and run it on photos and video"
    parser = subparsers.add_parser("landmarks", help=summary, description=summary)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary, add_arguments in (
        ("train", "learn a model from labelled photos", _train_arguments),
        ("evaluate", "measure a model's error on labelled photos", _evaluate_arguments),
        ("predict", "find the landmarks in photos", _predict_arguments),
        ("track", "follow one object through a video", _track_arguments),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        add_arguments(command)
        command.add_argument("--force", action="store_true", help="replace existing output files")
        command.set_defaults(run=_runner(name))


def _runner(name: str) -> Callable[[argparse.Namespace], None]:
    return lambda options: importlib.import_module(f"{__package__}.{name}").run(options)


def _train_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", type=Path, nargs="+", help=_DATA_HELP)
    add("-o", "--output", metavar="MODEL", type=Path, required=True, help="the file to write")
    add("--preset", default="default", help="default, or fast")
    add("--tracking", choices=("sdm", "global"), help="also learn the motion between frames")
    _boxes_argument(parser, "those in DATA; the photo for TPS and DeepLabCut; else the bounds")
    add(
        "--turn",
        metavar="MESH",
        type=Path,
        help="also train on faces turned to profile; MESH has MediaPipe's 468 vertices, as .obj "
        "or as a CSV of x,y,z",
    )
    add(
        "--mirror",
        metavar="MAP",
        type=_mirror,
        default="auto",
        help="auto (the default), none, or the point that each becomes in a mirror, as 1,0,2",
    )
    held_out = parser.add_mutually_exclusive_group().add_argument
    held_out(
        "--validation",
        metavar="DATA",
        type=Path,
        action="append",
        help="other labelled photos, on which to report the error after each stage",
    )
    held_out(
        "--hold-out",
        metavar="SHARE",
        type=_share,
        help="keep this share of the photos, such as 0.1, for validation",
    )
    add("--seed", type=_seed, default=0, help="for the random starts (default: 0)")
    add("--restart", action="store_true", help="ignore the checkpoint of an interrupted run")
    _reading_arguments(parser)


def _evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path)
    add("data", metavar="DATA", type=Path, nargs="+", help=_DATA_HELP)
    _boxes_argument(parser, "the kind that the model was trained on")
    add(
        "--normalize",
        metavar="LENGTH",
        type=_length,
        help="pupils, eye_corners, face_length, box, or two points as 3,7 "
        "(default: pupils for 68 or 98 points, otherwise box)",
    )
    add("--limit", type=_share, default=0.08, help="the error of a failure (default: 0.08)")
    add("--plot", metavar="FILE", type=Path, help="draw the error curve, as .png, .svg or .pdf")
    _photo_outputs(parser, "by default, none are written")
    _reading_arguments(parser)


def _predict_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path)
    add("photos", metavar="IMAGE", type=Path, nargs="+", help="an image, or a folder of them")
    start = parser.add_mutually_exclusive_group().add_argument
    start("--box", metavar=_CORNERS, type=float, nargs=4, help="start here instead of detecting")
    start("--boxes", metavar="CSV", type=Path, help="start from rows of image,x0,y0,x1,y1")
    _detection_arguments(parser, "the least confidence of a detected object")
    _photo_outputs(parser, "by default, CSV is printed")


def _track_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path)
    add("video", metavar="VIDEO", type=Path)
    add("--box", metavar=_CORNERS, type=float, nargs=4, help="the object in the first frame")
    add("--no-detector", action="store_true", help="for an object that is not a face; needs --box")
    _detection_arguments(parser, "the confidence under which the object is lost")
    add("-o", "--output", metavar="CSV", type=Path, help="for the points; by default, printed")
    add("--format", choices=("csv", "deeplabcut"), default="csv", help="the layout of the table")
    add("--overlay", metavar="VIDEO", type=Path, help="write the video with the points drawn in")


def _boxes_argument(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--boxes",
        choices=("given", "detector", "bounds", "photo"),
        help="start from DATA's boxes, detected faces, the points' bounds, or the whole photo "
        f"(default: {default})",
    )


def _detection_arguments(parser: argparse.ArgumentParser, meaning: str) -> None:
    add = parser.add_argument
    add("--threshold", type=_confidence, default=0.5, help=f"{meaning} (default: 0.5)")
    add(
        "--min-size",
        metavar="PIXELS",
        type=_number(float, lambda size: size >= 24, "24 or more"),
        help="the smallest face to detect (default: a tenth of the shorter side)",
    )


def _photo_outputs(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="PATH",
        type=Path,
        help=f"for the points: a .csv, .tps or .pts file, or a folder of .pts files; {default}",
    )
    add("--format", choices=("csv", "deeplabcut", "tps"), help="by default, as the name implies")
    add("--overlay", metavar="FOLDER", type=Path, help="write each photo with its points drawn in")


def _reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading DATA").add_argument
    add("--images", metavar="FOLDER", type=Path, help="where the images are, if not beside DATA")
    add("--group", metavar="NAME", help="the COCO category or LJSON group")
    add("--encoding", metavar="NAME", help="for text that is not UTF-8, such as cp1252")
    add("--no-exif", action="store_true", help="points refer to photos as stored, not upright")
    add("--no-placeholders", action="store_true", help="(0, 0) and (-1, -1) are real positions")


def _number(kind: type, is_valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")

    return parse


_share = _number(float, lambda share: 0 < share < 1, "a fraction between 0 and 1")
_confidence = _number(float, lambda value: 0 <= value <= 1, "a number from 0 to 1")
_seed = _number(int, lambda seed: 0 <= seed < 2**31, "a whole number from 0 to 2147483647")


def _indices(text: str, expected: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None


def _mirror(text: str) -> str | tuple[int, ...] | None:
    words = {"auto": "auto", "none": None}
    return words[text] if text in words else _indices(text, "auto, none, or indices as 1,0,2")


def _length(text: str) -> str | tuple[int, ...]:
    names = ("pupils", "eye_corners", "face_length", "box")
    return text if text in names else _indices(text, f"{', '.join(names)}, or two points as 3,7")
