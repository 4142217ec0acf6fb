"""The exact test of a point on the user's expressions."""

import numpy as np
import pytest
import sympy as sp

from sos_rational.primal.judge import Judge
from sos_rational.reading.problem import read


@pytest.mark.parametrize("seed", range(20))
def test_far_point_on_many_planes_does_not_profit_from_its_last_digits(seed):
    generator, x = np.random.default_rng(seed), sp.symbols("x:6")
    normals = generator.integers(-20, 21, (5, 6))
    planes = [sp.Add(*map(sp.Mul, row.tolist(), x)) / 10 + sp.Rational(1, 3) for row in normals]
    objective = sp.expand(sum(planes) * sum(v**2 for v in x))
    judge = Judge(read(objective, planes), 1e-8)
    on_all = np.linalg.lstsq(normals / 10, np.full(5, -1 / 3))[0]
    far = on_all + 1e7 * np.linalg.svd(normals)[2][-1]
    point = judge(far, np.abs(far))
    assert point.violation == 0 <= point.value


def test_large_integers_do_not_hide_a_miss_of_one():
    k, m = sp.symbols("k m", integer=True)
    judge = Judge(read(k, [sp.Eq(2 * k - 2 * m, 1)]), 1e-8)
    assert judge(np.array([1e9, 1e9]), np.array([1e9, 1e9])) is None
    judge = Judge(read(k, [sp.Eq(2 * k - 2 * m, 2)]), 1e-8)
    assert judge(np.array([1e9 + 1, 1e9]), np.array([1e9, 1e9])).violation == 0
