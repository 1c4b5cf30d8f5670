"""Whatever was released keeps its name, its arguments and its flags."""

from pathlib import Path

from tests import interface

RELEASED = Path(__file__).with_name("released_interface.txt").read_text("utf-8").splitlines()


def test_nothing_released_is_gone():
    assert len(RELEASED) > 500
    assert sorted(set(RELEASED) - set(interface.describe())) == []
