"""Opening files: existence, size limits, text encodings and writes that lose nothing."""

import codecs
import importlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxdescent.runtime.extras import require

PathLike = str | os.PathLike[str]

MAX_PROBLEM_BYTES = 2048 * 2**20  # The largest BAL problem has 29 million observations.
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
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")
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


def read_text(
    path: Path, limit: int, encoding: str | None = None, *, compressed: bool = False
) -> str:
    """The text of a file, with every line ending in a plain newline.

    Bytes that are not UTF-8, in a file that names no encoding, survive as lone surrogates. They
    are harmless in titles and comments, so only the reader of a file name has to refuse them.
    With `compressed`, gzip, bzip2 and xz files are unpacked, and `limit` holds for their contents.
    """
    check_file(path, limit)
    data = _unpacked(path, limit) if compressed else path.read_bytes()
    head = data[:1024]
    if head.startswith(_ARCHIVES) or head[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{path}: an archive or a workbook, not text; unpack it or save it as CSV")
    if head.startswith(b"\x89HDF"):
        raise ValueError(f"{path}: an HDF5 file; for DeepLabCut, name the .csv file beside it")
    known = _marked_encoding(head) or encoding or _declared_encoding(head)
    if known is None and b"\0" in head.rstrip(b"\0"):
        raise ValueError(f"{path}: a binary file, where text is needed")
    try:
        text = data.decode(known) if known else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise ValueError(f"{path}: unknown encoding {known!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        raise ValueError(f"{path}, line {line}: not valid {known} ({error.reason})") from None
    except UnicodeError as error:
        raise ValueError(f"{path}: not valid {known} ({error})") from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    # A line that passed through two conversions to Windows ends in two carriage returns.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        head = file.read(6)
    module = next((name for mark, name in _COMPRESSIONS.items() if head.startswith(mark)), None)
    if module is None:
        return path.read_bytes()
    parts, size = [], 0
    with decoding(path, "compressed file"), importlib.import_module(module).open(path) as file:
        while size <= limit and (part := file.read(2**22)):
            parts.append(part)
            size += len(part)
    if size > limit:
        raise ValueError(f"{path}: unpacked, it is past the limit of {limit // 2**20:,} MiB")
    return b"".join(parts)


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Around another library's decoder, which may meet a damaged file with any exception."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        if "imagecodecs" in str(error):
            require("imagecodecs", "vision", f"{path}: its compression")
        raise ValueError(f"{path}: a damaged {kind} ({error or type(error).__name__})") from None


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
    """A temporary path that takes the place of `path` only if the block finishes.

    As when writing in place, a symbolic link is followed, and the file keeps its permissions.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path}: a folder, where a file name is needed")
    path.parent.mkdir(parents=True, exist_ok=True)
    target = Path(os.path.realpath(path))
    old = target.stat() if os.path.lexists(target) else None
    if old and not stat.S_ISREG(old.st_mode):
        raise ValueError(f"{path}: not an ordinary file, so it cannot be replaced")
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        temporary.touch(0o600 if old else 0o666, exist_ok=False)  # Private data stays private.
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield temporary
        with temporary.open("r+b") as written:  # or a power cut could leave the new name empty
            os.fsync(written.fileno())
        if old:
            _copy_permissions(old, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """As far as this user and this file system may."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))
