"""Imports point down the layers, and importing the package has no side effect."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdescent as jd
from jaxdescent.runtime.extras import require

PACKAGE = Path(jd.__file__).parent
APPLICATIONS = ("curves", "lowrank", "align", "pose", "landmarks")
LAYERS = (
    {"runtime": -1, "core": 0, "sdm": 1, "image": 1}
    | dict.fromkeys(APPLICATIONS, 2)
    | {"cli": 3, "io": 3, "study": 3, "plots": 3}
)
PEERS = {"optimistix", "scipy", "cv2", "dlib"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", sorted(p.parent.name for p in PACKAGE.glob("*/__init__.py")))
def test_imports_point_down(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for top, *rest in imports(path):
            assert top not in PEERS, path
            if top in ("jax", "equinox"):
                assert not any(part.startswith("_") for part in rest), path
            if top == "jaxdescent" and rest != ["__version__"]:
                assert rest, f"{path} imports the whole package"
                own, other = LAYERS[folder], LAYERS.get(rest[0], 99)
                assert rest[0] == folder or other < own or own == other == 3, (path, rest)


def test_only_the_edge_prints():
    for folder in (name for name, layer in LAYERS.items() if layer < 3):
        for path in (PACKAGE / folder).rglob("*.py"):
            names = {
                n.id for n in ast.walk(ast.parse(path.read_text("utf-8"))) if type(n) is ast.Name
            }
            assert not names & {"print", "open", "tqdm"}, path


def test_importing_loads_nothing_optional_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxdescent as jd
for name in jd.__all__:
    getattr(jd, name)
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "PIL", "av", "skimage", "optimistix", "cv2", "dlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused, had anything started JAX's back end
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_missing_dependency_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxdescent\[plot\]"):
        require("matplotlib.pyplot", "plot", "Plotting")
