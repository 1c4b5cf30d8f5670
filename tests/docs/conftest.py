import sys

import jax
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch):
    """JAX's own defaults, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")
