"""An input is read in one way, or refused. Extreme numbers get a result or one of our errors."""

import warnings

import numpy as np
import pytest
import sympy as sp
from support import assert_proved, x, y

from sos_rational import (
    CertificateError,
    ModelError,
    SOSProblem,
    TooLargeError,
    minimize,
    poly_opt_prob,
)

n, Y = sp.Symbol("n", integer=True), sp.IndexedBase("Y")
SQUARE = sp.Matrix([[1, x], [x, 1]])
LONG = sp.Rational(10**5000 + 1, 10**5000 + 7)


@pytest.mark.parametrize("entry", [Y[n], Y[n + 1], Y[Y[0]], sp.MatrixSymbol("M", 3, 3)[n, 0]])
def test_variable_as_a_subscript_is_refused(entry):
    with pytest.raises(ModelError, match="subscript"):
        minimize(entry, [Y[0] >= 1, entry >= -5], bounds={n: (0, 1)})
    with pytest.raises(ModelError, match="subscript"):
        SOSProblem().add_sos_constraint(entry * x**2 + n**2 + Y[0], [x, n])


def test_subscript_that_is_no_variable_is_part_of_the_name():
    assert minimize(Y[n] + Y[0], [Y[0] >= 1, Y[n] >= -5]).value == pytest.approx(-4)


@pytest.mark.parametrize("short", [np.float32(0.1), np.float16(0.1), sp.Float("0.1", 4)])
def test_short_float_is_the_decimal_that_it_prints_as(short):
    for result in (minimize(x, [x >= short, x <= 0.1]), minimize(x, bounds={x: (short, 0.1)})):
        assert (result.status, result.value) == ("optimal", 0.1)
        assert "x >= 1/10" in result.certificate.statement


@pytest.mark.parametrize("matrix", [SQUARE, np.array(SQUARE), SQUARE.tolist()])
def test_symmetric_matrix_is_read_by_entries_with_a_warning(matrix):
    with pytest.warns(UserWarning, match="entry by entry") as caught:
        assert minimize(x, [matrix]).value == 0
    assert [warning.filename for warning in caught] == [__file__]


def test_symmetric_matrix_in_the_plugin():
    with pytest.warns(UserWarning, match="entry by entry"):
        poly_opt_prob([x], x, ineqs=SQUARE)
    with warnings.catch_warnings(action="error"):
        poly_opt_prob([x], x, eqs=SQUARE, ineqs=sp.Matrix([[1, x], [2 - x, 1]]))


@pytest.mark.parametrize("f", [abs(x), x, x**2 + y**2, abs(x + y - 1.5)])
def test_parallel_equations_meet_nowhere(f):
    result = minimize(f, [sp.Eq(x + y, 1), sp.Eq(x + y, 2)])
    assert (result.status, result.point) == ("infeasible", None)
    assert result.certificate.verify() == np.inf


def test_curves_that_floats_cannot_tell_apart_far_out_give_no_point():
    result = minimize(abs(1 / x), [sp.Eq(x**3 + y, 1), sp.Eq(x**3 + y, 2)], max_nodes=50)
    assert (result.status, result.point) == ("infeasible", None)


def test_absolute_values_need_no_box():
    assert_proved(minimize(abs(x - 1) + abs(y - x) + 1), 1)


def test_nested_roots_within_the_limit():
    f = x
    for k in range(38):
        f = sp.sqrt(f + k + 1)
    assert_proved(minimize(f, bounds={x: (0, 9)}), float(f.subs(x, 0)))


@pytest.mark.parametrize(
    ("f", "bounds", "least"),
    [
        (x * y + y**2 / (1 + x**2), {x: (1e-160, 2e-160), y: (-1, 1)}, 0),
        (-1 / (1e-119 * (x - y) ** 2 + 1e-176), {x: (-7, 7), y: (0, 8)}, -1e176),
        (x**2 / 10**250 + y, {x: (1e120, 1e130), y: (0, 1e-10)}, 1e-10),
    ],
)
def test_extreme_scales_are_proved(f, bounds, least):
    result = minimize(f, bounds=bounds)
    assert (result.status, result.guarantee) == ("optimal", "checked")
    assert float(result.certificate.verify()) == pytest.approx(least, rel=2e-5, abs=1e-11)


@pytest.mark.parametrize(("number", "cause"), [(LONG, "digits"), (sp.exp(-300), "too small")])
def test_number_that_no_proof_holds(number, cause):
    result = minimize(x**2 - x + number * y, bounds={x: (0, 1), y: (0, 1)})
    assert (result.status, result.guarantee) == ("optimal", "numerical")
    with pytest.raises(CertificateError, match=cause):
        result.certificate.verify()
    with pytest.raises(ModelError, match=cause):
        minimize(abs(x - number), engine="tree")


def test_message_visits_little_of_a_huge_expression(monkeypatch):
    f, visits, write = x, [], sp.printing.StrPrinter._print_Symbol
    for _ in range(16):
        f = y * f * (1 - f)
    counted = lambda *args: visits.append(1) or write(*args)  # noqa: E731
    monkeypatch.setattr(sp.printing.StrPrinter, "_print_Symbol", counted)
    with pytest.raises(TooLargeError, match=r"\.\.\."):
        SOSProblem().add_sos_constraint(f, [x, y])
    assert len(visits) < 2000
