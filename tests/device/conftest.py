import warnings
from contextlib import nullcontext

import pytest

import torchmg as mg
from torchmg import sparse
from torchmg.sparse import health


def pytest_configure(config):
    if not config.getoption("--device-suite"):
        raise pytest.UsageError("tests/device changes torch for the whole process: run it alone, with --device-suite")
    from tests.device import simulated

    simulated.register_with_lightning()


@pytest.fixture(autouse=True)
def no_silent_fallback():
    """Otherwise a wrong kernel would pass every test, on the torch back end."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*torch back end", mg.FallbackWarning)
        yield
    health.failures.clear()


@pytest.fixture
def on(request):
    """The back end of this name serves the simulated device."""
    with sparse.torch_backend() if request.param == "torch" else nullcontext():
        yield request.param
