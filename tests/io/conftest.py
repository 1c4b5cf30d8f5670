import re

import pytest

SAVES = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "windows code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "upper case": lambda text: re.sub(r"<\?.*\?>", "", text).upper().encode(),
}


@pytest.fixture(params=SAVES)
def saved(request):
    """Turns text into bytes, in each of the ways that people save it."""
    return SAVES[request.param]
