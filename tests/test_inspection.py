import shutil
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from support import THREE_RATIOS, box, reference, x

from sos_rational import minimize, problems, relax

BOUND = 100 * -0.3563465 + 3


@pytest.fixture(params=[1, -1])
def signed(request):
    """A relaxation whose bound is sign * BOUND, with that sign."""
    (objective, constraints), sign = problems.three_ratios(), request.param
    return relax(
        sign * (100 * objective + 3), constraints, order=2, sense="min" if sign > 0 else "max"
    ), sign


def test_exports_keep_the_users_units(signed):
    relaxation, sign = signed
    problem = relaxation.to_sos_problem()
    problem.solve()
    written_out = problem.copy()
    written_out.solve(solver="cvxopt")
    values = [
        relaxation.solve().bound,
        problem.value,
        written_out.value,
        reference(relaxation.to_cvxpy()),
    ]
    assert values == pytest.approx([sign * BOUND] * 4, rel=1e-6)


@pytest.mark.parametrize("scaled", [False, True])
def test_sdpa_file_read_by_the_formats_rules(signed, scaled, tmp_path):
    relaxation, sign = signed
    relaxation.write_sdpa(tmp_path / "a.dat-s", scaled=scaled)
    comment, count, _, sizes, cost, *entries = (tmp_path / "a.dat-s").read_text().splitlines()
    scale, offset = (float(part.split(" = ")[1]) for part in comment.split(", ")[1:])
    assert max(abs(float(c)) for c in cost.split()) <= 1 if scaled else (scale, offset) == (sign, 0)
    blocks = [np.zeros((abs(int(n)), abs(int(n)), int(count) + 1)) for n in sizes.split()]
    for *indices, value in map(str.split, entries):
        a, b, i, j = map(int, indices)
        blocks[b - 1][i - 1, j - 1, a] = blocks[b - 1][j - 1, i - 1, a] = float(value)
    y = cp.Variable(int(count))
    point = cp.hstack([-1, y])
    constraints = [
        cp.reshape(b.reshape(len(b) ** 2, -1) @ point, b.shape[:2], "C") >> 0 for b in blocks[:-1]
    ]
    constraints.append(blocks[-1].diagonal().T @ point >= 0)
    problem = cp.Problem(cp.Minimize(np.array(cost.split(), float) @ y), constraints)
    assert scale * reference(problem) + offset == pytest.approx(sign * BOUND, rel=1e-6)


@pytest.mark.skipif(not shutil.which("csdp"), reason="csdp is not installed")
def test_sdpa_file_in_csdp(tmp_path):
    relax(*problems.three_ratios(), order=3).write_sdpa(tmp_path / "a.dat-s")
    output = subprocess.run(["csdp", tmp_path / "a.dat-s"], capture_output=True, text=True).stdout
    assert float(output.split("Dual objective value:")[1].split()[0]) == pytest.approx(THREE_RATIOS)


@pytest.mark.parametrize("f", [x / 10**6, 10**6 * x, x + 10**6])
def test_badly_scaled_sdpa_file_gets_a_warning(f, tmp_path):
    with pytest.warns(UserWarning, match="scaled=True"):
        relax(f, box(x), order=1).write_sdpa(tmp_path / "a.dat-s")


def test_sdpa_file_is_whole_or_untouched(tmp_path, monkeypatch):
    def failing(*_):
        raise OSError(28, "No space left on device")

    relaxation, path = relax(x, box(x), order=1), tmp_path / "a.dat-s"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", failing)
    with pytest.raises(OSError, match=r"No space.*a\.dat-s"):
        relaxation.write_sdpa(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_summary_comes_before_any_solve():
    relaxation = relax(*problems.banded(20, 6), order=3)
    summary = relaxation.summary()
    assert "20 of size 91" in summary
    assert "MB of memory" in summary
    assert "20: (x1, x2, x3, x4, x5, x6, x7)" in summary
    assert "program" not in vars(relaxation._plan)


def test_names_are_escaped_in_html():
    evil = sp.Symbol("<script>")
    problem = evil / (1 + evil**2), box(evil)
    for shown in (minimize(*problem), relax(*problem, order=1)):
        assert "<script>" in repr(shown)
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()


def test_plot_of_the_gram_pattern(monkeypatch):
    relaxation = relax(*problems.shekel(5), order=4)
    dense, split = relaxation.plot().axes
    assert (len(dense.collections), len(split.collections)) == (1, 31)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        relaxation.plot()
