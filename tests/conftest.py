import matplotlib
import pytest
from hypothesis import settings

from sos_rational.sdp import jit
from sos_rational.warming import compile_kernels

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    compile_kernels()


@pytest.fixture(params=["plain", "compiled"])
def engine(request, monkeypatch):
    """Runs a test without numba and with it."""
    if request.param == "plain":
        monkeypatch.setattr(jit, "compiler", jit.Compiler())
        monkeypatch.setattr(jit, "obstacle", lambda: "a test")
    return request.param
