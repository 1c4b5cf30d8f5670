import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ.setdefault("MPLBACKEND", "Agg")
if jax.__version_info__ < (0, 11):  # whose older code generator takes half the time
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# These test the compiled code itself, compute at length, or compare with another process.
OPTIMISED = (
    "runtime/test_kernels",
    "distributed/",
    "landmarks/",
    "cli/test_landmarks",
    "docs/test_examples",
    "core/sparse/test_scenes",
    "lowrank/test_large",
)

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
def _compiling(request):
    """Most tests spend their time in the compiler, so only some get its optimisations."""
    name = request.path.relative_to(Path(__file__).parent).as_posix()
    plain, maps = not name.startswith(OPTIMISED), Path("/proc/self/maps")
    # Compiled programs hold memory maps, of which a process may have only so many.
    crowded = not maps.exists() or maps.read_bytes().count(b"\n") > 20_000
    if crowded or plain != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", plain)
