"""Text tables as spreadsheets save them: any delimiter, titles above, blank rows between."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxdescent.io.numerals import decimal_mark, is_number, is_value, parse_number

_DELIMITERS = (";", "\t", "|", ",", " ")
MAX_TITLE_ROWS = 30
_MAX_LINE = 1_000_000
_UNITS = re.compile(r"|[(\[]?(px|pixels?|-)[)\]]?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_IMAGE_COLUMNS = (
    *("image", "image_name", "image_path", "image_file", "file", "file_name", "filename"),
    *("file_path", "filepath", "path", "img", "photo", "name", "image_id"),
)


@dataclass(frozen=True)
class Row:
    where: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`header` holds lower-case names joined by underscores, or is None if the file has none."""

    header: Row | None
    rows: list[Row]
    delimiter: str

    def numbers(self, columns: Sequence[int]) -> Iterator[list[float]]:
        """The values of `columns`, row by row."""
        cells = (row.cells[column] for row in self.rows for column in columns)
        mark = decimal_mark(cells)
        # Only in the countries that separate cells by semicolons can 1.234 be over a thousand.
        trust_points = self.delimiter != ";"
        names = self.header.cells if self.header else []
        is_named = len(set(names)) == len(names) > 0
        labels = [repr(names[c][:40]) if is_named else c + 1 for c in columns]
        for row in self.rows:
            yield [
                parse_number(
                    cell := row.cells[column],
                    mark or ("." if trust_points and "." in cell else None),
                    f"{row.where}, column {label}",
                )
                for column, label in zip(columns, labels, strict=True)
            ]

    def image_names(self, taken: Sequence[int]) -> list[str]:
        """The cells of the column that names the images, which is none of `taken`."""
        names = self.header.cells if self.header else []
        used = set(taken)
        free = [c for c in range(len(self.rows[0].cells)) if c not in used]
        named = [names.index(name) for name in _IMAGE_COLUMNS if name in names]
        files = [c for c in free if re.search(r"\.[a-z]\w{1,3}$", self.rows[0].cells[c], re.I)]
        text = [c for c in free if not is_value(self.rows[0].cells[c])]
        if not (candidates := [c for c in named if c in files] or files or named or text or free):
            raise ValueError(f"{(self.header or self.rows[0]).where}: no column names the image")
        for row in self.rows:
            if not row.cells[candidates[0]]:
                raise ValueError(f"{row.where}: the image's name is missing")
        return [_unescape(row.cells[candidates[0]]) for row in self.rows]


def _unescape(name: str) -> str:
    """Undo the two ways in which spreadsheets are told that a cell is text."""
    match = re.fullmatch(r"'([=+@\d-].*)|=\"(.*)\"", name)
    return match[1] or match[2] if match else name


def csv_line(cells: Sequence[str]) -> str:
    """Cells joined by commas, in quotes if they hold anything that is taken for a delimiter."""
    return ",".join(
        '"' + cell.replace('"', '""') + '"' if re.search(r'[,;"|\s]', cell) else cell
        for cell in cells
    )


def split_rows(text: str, path: Path) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the delimiter that they turned out to have."""
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _MAX_LINE:
            raise ValueError(f"{path}, line {number}: past the limit of {_MAX_LINE:,} characters")
    declared = re.match(r'\s*"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _score(text, d))
    if delimiter == '"':
        raise ValueError(f"{path}: sep= names the quotation mark, which cannot separate cells")
    return _rows(text, path, delimiter), delimiter


def parse_table(text: str, path: Path, is_header: Callable[[list[str]], bool]) -> Table:
    """The rows under the first one that `is_header`, or else from the first row of data."""
    rows, delimiter = split_rows(text, path)
    top = list(itertools.islice(rows, MAX_TITLE_ROWS + 1))
    for index, row in enumerate(top):
        header = Row(row.where, [_column_name(cell) for cell in row.cells])
        if is_header(header.cells):
            body = [r for r in (*top[index + 1 :], *rows) if r.cells != row.cells]
            return rectangular(header, body, delimiter)
        if sum(map(is_number, row.cells)) >= 2:
            if index and len(top[index - 1].cells) == len(row.cells) and all(top[index - 1].cells):
                raise ValueError(
                    f"{top[index - 1].where}: the columns {', '.join(top[index - 1].cells[:6])}"
                    " are not recognised; name them like image, x0, y0, x1, y1"
                )
            return rectangular(None, [*top[index:], *rows], delimiter)
    raise ValueError(
        f"{path}: no table of coordinates; expected columns like image, x0, y0, x1, y1"
    )


def _column_name(cell: str) -> str:
    cell = re.sub(r"[(\[](px|pixels?)[)\]]", "", cell.lower())
    return re.sub(r"[\W_]+", "_", cell).strip("_")


def _score(text: str, delimiter: str) -> tuple[int, int]:
    """How many of the top lines `delimiter` splits into numbers; failing that, into most cells."""
    lines = [line for line in text[: 2**20].split("\n") if line.strip()][: 2 * MAX_TITLE_ROWS]
    score = width = 0
    for line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        numbers = sum(map(is_number, cells))
        leftovers = any(re.search(r"\d *+[;\t|]\s*+[-+\d]", cell) for cell in cells)
        score += numbers >= 2 and not leftovers
        width += len(cells) if delimiter != " " else 0
    return score, width if score == 0 else 0


def _rows(text: str, path: Path, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in cells):
                raise ValueError(
                    f"{path}, line {line}: a quotation mark is not closed, and takes in the rows "
                    'below; remove it, or write the cell as "5"" wide"'
                )
            cells = [cell.strip() for cell in cells]
            is_comment = cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not is_comment:
                yield Row(f"{path}, line {line}", cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: broken CSV ({error})") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines is no note, but has run on into rows of coordinates."""
    return any(
        sum(is_number(part.strip('"')) for part in line.split(delimiter)) >= 2
        for line in cell.split("\n")[1:]
    )


def rectangular(header: Row | None, rows: list[Row], delimiter: str) -> Table:
    """A table of `rows`, without a first row of units and last rows of totals."""
    first = header or rows[0]
    if rows and all(map(_UNITS.fullmatch, rows[0].cells)):
        rows = rows[1:]
    while rows and _SUMMARY.fullmatch(rows[-1].cells[0]):
        rows.pop()
    if not rows:
        raise ValueError(f"{first.where}: no rows follow the header")
    # Spreadsheets pad rows with empty cells, which in a named column are unlabelled points.
    width = max(
        max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0)
        for row in ([header] if header else rows)
    )
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(f"{row.where}: expected {width} cells, found {len(row.cells)}")
    header = header and Row(header.where, header.cells[:width])
    return Table(header, [Row(row.where, row.cells[:width]) for row in rows], delimiter)
