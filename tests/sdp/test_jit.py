"""When the kernels are loaded, who compiles them, and what happens where they cannot be used."""

import logging
import math
import shutil
import time
from types import SimpleNamespace

import pytest
from filelock import FileLock
from support import ROOT, THREE_RATIOS, assert_proved, python, x

from sos_rational import clock, minimize, problems
from sos_rational.sdp import blas, cache, jit
from sos_rational.sdp.jit import Stage

LOOP = """
import logging, sys, sympy as sp, sos_rational
from sos_rational.sdp import jit
logging.basicConfig(stream=sys.stdout, format="%(message)s")
x = sp.Symbol("x")
for k in range(60):
    assert sos_rational.minimize(x**4 - k * x, [x**2 <= 4]).status == "optimal"
assert sos_rational.minimize(x**2 - sp.sqrt(x), [x <= 1]).status == "optimal"
print(jit.compiler.stage.name)
"""


@pytest.fixture
def cold(monkeypatch, tmp_path):
    """A process with an empty cache, whose compiling job is a fake that the test controls."""
    job = SimpleNamespace(starts=0, code=None, folder=tmp_path)
    job.poll = lambda: job.code

    def start():
        job.starts += 1
        return job

    monkeypatch.setattr(jit, "compiler", jit.Compiler())
    monkeypatch.setattr(jit, "mark_of", lambda stage: tmp_path / stage.name)
    monkeypatch.setattr(jit, "start_job", start)
    monkeypatch.setattr(jit, "POLL_SECONDS", 0)
    return job


def test_small_problem_loads_neither_numba_nor_cvxpy():
    code = """
import sys, sos_rational
print("scipy.optimize" in sys.modules)
sos_rational.minimize(*sos_rational.problems.three_ratios(), order=4)
print("numba" in sys.modules, "cvxpy" in sys.modules)
"""
    assert python(code).split() == ["False"] * 3


def test_a_loop_of_small_problems_changes_to_the_cached_kernels():
    assert python(LOOP).split() == ["ALL"]


def test_a_loop_stays_on_numpy_and_says_why_where_numba_is_turned_off():
    reason, stage = python(LOOP, NUMBA_DISABLE_JIT="1").splitlines()
    assert "NUMBA_DISABLE_JIT" in reason
    assert stage == "NONE"


@pytest.mark.parametrize(
    "integer", ["int64_t", "long", "__pyx_t_5scipy_6linalg_11cython_blas_blas_int"]
)
def test_a_blas_with_other_integers_is_never_called(integer, monkeypatch):
    found = blas.routines()
    assert all(routine.is_as_expected for routine in found.values())
    wide = found["dgemm"]._replace(
        signature=found["dgemm"].signature.replace("int *", f"{integer} *")
    )
    monkeypatch.setattr(blas, "routines", lambda: found | {"dgemm": wide})
    assert "32-bit" in jit.obstacle.__wrapped__()


def test_work_goes_on_while_another_process_compiles(cold, caplog):
    with caplog.at_level(logging.INFO, "sos_rational"):
        assert [jit.compiler.stage_for(0.4) for _ in range(9)] == [Stage.NONE] * 9
    assert cold.starts == 1
    assert minimize(*problems.three_ratios()).value == pytest.approx(THREE_RATIOS)
    assert_proved(minimize(x - x**0.5, [x <= 1]), -0.25)
    for stage in (Stage.BASIC, Stage.ALL):
        jit.note_compiled(stage)
        assert jit.compiler.stage_for(0.1) == stage


def test_large_work_waits_and_says_so_but_only_until_the_deadline(cold, caplog):
    with clock.until(time.monotonic() + 0.2), pytest.raises(TimeoutError):
        jit.compiler.stage_for(1e3)
    assert "Waiting for the kernels" in caplog.text
    result = minimize(*problems.shekel(10), order=4, time_limit=1)
    assert (result.status, result.bound) == ("no_bound", -math.inf)
    assert "time_limit" in result.message


def test_a_failed_job_leaves_the_compiling_to_this_process_if_there_is_time(cold):
    cold.code = 1
    with clock.until(time.monotonic() + 5):
        assert [jit.compiler.stage_for(2) for _ in range(3)] == [Stage.NONE] * 3
    assert jit.compiler.stage_for(2) == Stage.BASIC


def test_the_real_job_marks_the_cache_unless_another_holds_the_lock():
    for stage in (Stage.BASIC, Stage.ALL):
        jit.mark_of(stage).unlink()
    with FileLock(jit.lock_file()):
        waiting = jit.Compiler()
        assert jit.start_job().wait(600) == 0
        assert [waiting.stage_for(2) for _ in range(3)] == [Stage.NONE] * 3
    assert jit.start_job().wait(600) == 0
    assert jit.Compiler().stage_for(2) == Stage.ALL


def test_kernels_work_with_nowhere_to_cache_them():
    code = """
from sos_rational.sdp import cache
cache.folder = lambda: None
import sos_rational
from sos_rational.sdp import jit
print(jit.compiler.stage_for(1e3).name)
print(sos_rational.minimize(*sos_rational.problems.shekel(10), order=2).bound)
"""
    stage, bound = python(code).split()
    assert (stage, float(bound)) == ("BASIC", pytest.approx(-25.2408, abs=1e-4))


SOLVE_WITH_KERNELS = """
import sos_rational
from sos_rational.sdp import cache, jit
from sos_rational.sdp.block.compiled import native
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    stage = jit.compiler.stage_for(2)
    result = sos_rational.minimize(*sos_rational.problems.three_ratios(), order=3)
print(stage.name, len(compiled.buffer), result.status, sos_rational.__file__)
"""


def test_full_cache_is_used_where_nothing_can_be_written():
    """Permissions would not stop root, so every attempt to create a file is made to fail."""
    refuse = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if "kernels-" in str(arguments[0]):
            raise PermissionError
sys.addaudithook(refuse)
"""
    assert python(refuse + SOLVE_WITH_KERNELS).split()[:3] == ["ALL", "0", "optimal"]


def test_import_from_a_zip_file(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "sos_rational", tmp_path / "all" / "sos_rational", ignore=ignored)
    archive = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "all")
    stamp = cache.mark("all").stem
    shutil.copytree(cache.folder(), tmp_path / "sos_rational" / stamp / cache.folder().name)
    code = f"import sys; sys.path.insert(0, {archive!r})" + SOLVE_WITH_KERNELS
    *found, place = python(code, NUMBA_CACHE_DIR=str(tmp_path)).split()
    assert found == ["ALL", "0", "optimal"] and "package.zip" in place


def test_another_processor_gets_its_own_kernels():
    code = "from sos_rational.sdp import cache; print(cache.folder().name)"
    assert python(code).strip() == cache.folder().name
    other = "from llvmlite import binding; binding.get_host_cpu_features = binding.FeatureMap\n"
    assert python(other + code).strip() != cache.folder().name
