import os
import subprocess
import sys

import pytest

from jaxdescent.cli.main import main


def test_the_command_prints_a_table_and_writes_the_figure(tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxdescent",
        "compare",
        "--problems",
        "curves",
        "--trials=101",
    ]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    run = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert run.returncode == 0, run.stderr
    rows = [line.split() for line in run.stdout.splitlines() if "%" in line]
    rates = {row[0]: float(row[1].rstrip("%")) for row in rows}
    assert list(rates) == ["Newton", "GN", "LM", "SDM", "SDM→LM"]
    assert rates["Newton"] < rates["LM"] < 95 < rates["SDM→LM"]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_it_gives_tables_and_names_the_extra(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["compare", "--problems", "cube"]) == 0
    printed = capsys.readouterr()
    assert "SDM→LM" in printed.out and "jaxdescent[plot]" in printed.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flags", [["--trials", "0"], ["-o", "figure.txt"]])
def test_a_mistake_gets_one_line(flags, capsys):
    assert main(["compare", *flags]) == 1
    assert capsys.readouterr().err.count("\n") == 1
