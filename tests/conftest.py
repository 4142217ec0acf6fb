import math

import matplotlib
import pytest
from hypothesis import settings

from sos_rational.sdp.block import engine as engines

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_history(monkeypatch):
    """Each test chooses its engine as a new process would, whatever ran before it."""
    monkeypatch.setattr(engines, "_spent", [0.0])


@pytest.fixture(params=["plain", "compiled"])
def engine(request, monkeypatch):
    monkeypatch.setattr(engines, "PLAIN_FLOPS", math.inf if request.param == "plain" else 0)
    return request.param
