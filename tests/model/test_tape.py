"""Values and derivatives of tapes, against sympy."""

import numpy as np
import pytest
import sympy as sp
from support import x, y, z

from sos_rational.checker.statement import Statement
from sos_rational.model.tape import Tape, summand_of
from sos_rational.proofs.statement import statement_of
from sos_rational.reading.problem import read, read_any

POINT = np.array([0.5, 0.0, -2.0])


def by_sympy(expressions):
    real = {symbol: sp.Dummy(real=True) for symbol in (x, y, z)}
    vector, at = sp.Matrix(expressions).xreplace(real), dict(zip(real.values(), POINT, strict=True))
    slopes = vector.jacobian(list(real.values()))
    return np.array(vector.subs(at), float).ravel(), np.array(slopes.subs(at), float)


def assert_agrees(tape, expressions):
    values, slopes = by_sympy(expressions)
    assert tape.values(POINT) == pytest.approx(values)
    assert tape.with_slopes(POINT)[1] == pytest.approx(slopes)
    assert tape.with_sparse_slopes(POINT)[1].toarray() == pytest.approx(slopes)


def test_polynomials(engine):
    expressions = [x**3 * y * z**2 - 2 * y + 1, x * z - z**4, 3 * x * y - y**4]
    assert_agrees(Tape.of_polynomials(read(0, expressions).problem.inequalities, 3), expressions)


def test_sum_of_ratios_and_its_magnitude(engine):
    pairs = [(x * z - 3, 1 + z**2), (sp.S(2), 4 + x + y)]
    tape = Tape([summand_of(0, p, q) for p, q, _ in read(pairs).problem.ratios], 1, 3)
    assert_agrees(tape, [sum(p / q for p, q in pairs)])
    assert tape.magnitude(POINT) == pytest.approx(2 * (4 / 5 + 2 / 4.5))
    assert np.isnan(tape.values(np.array([-5.0, 0, 0]))[0])


def test_expressions_as_written(engine):
    objective = sp.sqrt(x + z**2) + abs(y + z) / (1 + x) ** 3 + sp.Max(x * z, y + 1) + y
    trees = Statement(statement_of(read_any(objective, (), "min", None)), 2).objective
    assert_agrees(Tape.of_trees([["+", *trees], "v1", "7/2"], 3, ()), [objective, y, sp.S(7) / 2])
