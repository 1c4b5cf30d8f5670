"""Opening files: existence, size limits, text encodings and writes that lose nothing."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_JSON_BYTES = 512 * 2**20  # COCO files also carry masks, and so run larger.
MAX_DATASET_BYTES = 128 * 2**20
MAX_SHAPE_BYTES = 4 * 2**20

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*['\"]([\w.-]+)", re.IGNORECASE)


def check_file(path: Path, limit: int | None = None) -> None:
    """Raise unless `path` is an ordinary file of between one and `limit` bytes."""
    if path.is_dir():
        raise IsADirectoryError(f"{path}: a folder, where a file is needed")
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if not path.is_file():
        raise ValueError(f"{path}: not an ordinary file")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path}: the file is empty")
    if limit is not None and size > limit:
        raise ValueError(
            f"{path}: {size / 2**20:,.1f} MiB is past the limit of {limit // 2**20} MiB "
            "for this kind of file"
        )


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file, with every line ending in a plain newline.

    Bytes that are not UTF-8, in a file that names no encoding, survive as lone surrogates. They
    are harmless in titles and comments, so only the reader of a file name has to refuse them.
    """
    check_file(path, limit)
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path}: an archive or a workbook, not text; unpack it or save it as CSV")
    known = _marked_encoding(head) or encoding or _declared_encoding(head)
    if known is None and b"\0" in head.rstrip(b"\0"):
        raise ValueError(f"{path}: a binary file, where annotations are text")
    data = path.read_bytes()
    try:
        text = data.decode(known) if known else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise ValueError(f"{path}: unknown encoding {known!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        raise ValueError(f"{path}, line {line}: not valid {known} ({error.reason})") from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    return re.sub(r"\r+\n|\r", "\n", text)


def is_undecoded(text: str) -> bool:
    """Whether `text` holds bytes that `read_text` could not decode."""
    return re.search("[\udc80-\udcff]", text) is not None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Annotations are mostly ASCII, so unmarked UTF-16 has a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _declared_encoding(head: bytes) -> str | None:
    """The encoding that an XML declaration names, unless that is a Unicode one.

    A declaration that is legible as ASCII cannot be in UTF-16, whatever it says.
    """
    match = _XML_ENCODING.match(head)
    return match[1].decode() if match and not match[1].lower().startswith(b"utf") else None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only if the block finishes."""
    if path.is_dir():
        raise IsADirectoryError(f"{path}: a folder, where a file name is needed")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as written:  # or a power cut could leave the new name empty
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
