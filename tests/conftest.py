import contextvars
import gc
import os
import types
from importlib.metadata import version
from pathlib import Path

# Compiling dominates the tests, so XLA optimises little and keeps what it has compiled.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

from benchmarks.datasets import MissingDataError  # noqa: E402
from mgadmm_jax.base import device  # noqa: E402

from . import support  # noqa: E402

# Traced programs are many objects that stay, and each full collection would pass over them all.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=200 if os.environ.get("MGADMM_LONG") else 4,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="add the long tests, and compile `staged`")
    parser.addoption("--compile", action="store_true", help="compile every plain call too")
    parser.addoption("--accelerator", action="store_true", help="take this CPU for a GPU")


def pytest_configure(config):
    support.compiles_staged = config.getoption("--all") or config.getoption("--compile")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[it for it in items if it.get_closest_marker("long")])
        items[:] = [it for it in items if not it.get_closest_marker("long")]


@pytest.fixture(autouse=True)
def compiled_on_request(request, monkeypatch):
    if request.config.getoption("--compile") and request.path.parent.name != "interpreter":
        monkeypatch.setattr("mgadmm_jax.interpreter.programs.LARGEST_INTERPRETED", -1)


@pytest.fixture(autouse=True)
def accelerator_on_request(request, monkeypatch):
    """JAX's arrays then count as being on a GPU, and every thread has its profile."""
    if request.config.getoption("--accelerator") and "cpu_route" not in request.fixturenames:
        everywhere = contextvars.ContextVar("profile", default=device.ACCELERATOR)
        monkeypatch.setattr(device, "_assumed", everywhere)
        monkeypatch.setattr(
            device, "_default_device", lambda: types.SimpleNamespace(platform="gpu")
        )


@pytest.fixture
def cpu_route():
    """For tests of what only a CPU does: interpreting, working sets and the host's factors."""
    before = jax.config.jax_default_device
    jax.config.update("jax_default_device", jax.devices("cpu")[0])
    yield
    jax.config.update("jax_default_device", before)


@pytest.fixture
def general_method(monkeypatch):
    """For tests of (17) and of Newton's method on fits that working sets would otherwise take."""
    monkeypatch.setattr("mgadmm_jax.driver.solve.solve_regression", lambda *_: None)


@pytest.fixture(params=["general method", "working sets"])
def both_routes(request):
    if request.param == "general method":
        request.getfixturevalue("general_method")


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0]} ({jax.devices()[0].device_kind})"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled kernel takes memory maps, of which Linux gives a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
