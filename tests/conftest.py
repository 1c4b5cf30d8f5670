import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the project."""
    named = os.environ.get("JAXDESCENT_DATA")
    folder = Path(named) if named else Path(__file__).parents[2] / "shared" / "data"
    if folder.is_dir():
        return folder
    if named:
        pytest.fail(f"JAXDESCENT_DATA names {folder}, which is not a folder")
    pytest.skip("no real data: set JAXDESCENT_DATA (see docs/benchmarks.md)")


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX prepares a program for its compiler."""
    seen = []

    def note(event, seconds, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
