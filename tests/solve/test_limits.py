"""Time limits and Ctrl-C, at each place where the work looks at the clock."""

import math
import time

import pytest
import sympy as sp
from support import THREE_RATIOS, x, y, z

from sos_rational import clock, fit, maximize, minimize, problems
from sos_rational.primal.probes import Probes
from sos_rational.solve.limits import Options

PROBLEMS = {
    "ratios": (lambda: minimize(*problems.three_ratios()), THREE_RATIOS, 1),
    "signs": (lambda: maximize(1 / (3 - x * y - x), [x**2 + y**2 <= 1, sp.Eq(y, 0)]), 0.5, -1),
    "root": (lambda: minimize(x - sp.sqrt(x) + y**2, [x <= 2, x + y >= -1]), -0.25, 1),
    "fit": (lambda: fit(sp.Eq(y, sp.Symbol("a") * x), {"x": [1, 1], "y": [1, 3]}), 2, 1),
}


def stopped_at(solve, number, error, monkeypatch):
    """Return the result when one look at the clock raises, or None if there are fewer looks."""
    looks = []

    def check():
        looks.append(None)
        if len(looks) == number and clock.seconds_left() < math.inf:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(clock, "check", check)
        patch.setattr(Options, "last_moment", time.monotonic() + 1e6)
        try:
            result = solve()
        except KeyboardInterrupt as interrupt:
            result = interrupt.result
    return result if len(looks) >= number else None


@pytest.mark.parametrize("error", [TimeoutError, KeyboardInterrupt])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stop_at_any_stage_leaves_a_true_result(name, error, monkeypatch):
    (solve, optimum, sign), number, statuses = PROBLEMS[name], 1, set()
    while result := stopped_at(solve, number, error, monkeypatch):
        assert sign * result.bound <= sign * optimum + 1e-8
        assert result.status in ("no_bound", "bounded", "optimal")
        if result.status != "optimal":
            assert ("time_limit" if error is TimeoutError else "interrupted") in result.message
        statuses.add(result.status)
        number += 1 + number // 4
    assert "no_bound" in statuses and solve().value == pytest.approx(optimum, rel=1e-6)


def test_an_unchecked_bound_is_not_reported_before_its_probes(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    assert minimize(*problems.reznick(3, 1)).guarantee == "numerical"
    monkeypatch.setattr(Probes, "run", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(*problems.reznick(3, 1), engine="hierarchy")
    assert (caught.value.result.status, caught.value.result.bound) == ("no_bound", -math.inf)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(*problems.reznick(3, 1))
    assert (caught.value.result.status, caught.value.result.guarantee) == ("bounded", "checked")


def test_a_few_nodes_replace_an_unchecked_bound():
    """Hock and Schittkowski's problem 28 has no bounds, and the least value 0."""
    problem = (x + y) ** 2 + (y + z) ** 2, [sp.Eq(x + 2 * y + 3 * z, 1)]
    assert minimize(*problem, engine="hierarchy").guarantee == "numerical"
    result = minimize(*problem)
    assert (result.status, result.guarantee) == ("optimal", "checked")
    assert -1e-6 < result.certificate.verify() <= 0


def test_a_long_chain_closes_at_one_order():
    result = minimize(*problems.motzkin_chain(40))
    assert (result.status, result.value, result.nodes) == ("optimal", pytest.approx(160), 1)
