"""Multiply linear constraints in pairs, which is all that lets order 1 see them together."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from sos_rational.model.polynomial import Polynomial, multiply
from sos_rational.moment.cliques import Holders, find_cliques
from sos_rational.presolve.prepare import Prepared

MAX_PRODUCTS = 5000


def with_products(prepared: Prepared) -> Prepared | None:
    """Add the products of those pairs that share a clique, if order 1 can use any."""
    problem = prepared.problem
    linear = list({g.direction(): g for g in _linear(prepared)}.values())
    if problem.least_order > 1 or not 1 <= len(linear) * (len(linear) - 1) / 2 <= MAX_PRODUCTS:
        return None
    holders, known = Holders(find_cliques(problem.edges())), set(problem.inequalities)
    pairs = ((a, b) for a, b in combinations(linear, 2) if holders(a.variables + b.variables))
    factors = {g: pair for pair in pairs if (g := multiply(*pair)) not in known}
    if not factors:
        return None
    wider = replace(problem, inequalities=(*problem.inequalities, *factors))
    return Prepared(prepared.model, wider, prepared.box, factors)


def _linear(prepared: Prepared) -> Iterator[Polynomial]:
    """List the linear constraints, with the finite ends of the ranges for those in one variable."""
    for g in prepared.problem.inequalities:
        if g.form.degree == 1 and len(g.variables) > 1:
            yield g
    for variable, (low, high) in enumerate(prepared.box.intervals):
        for end, sign in ((low, 1), (high, -1)):
            if not isinstance(end, float) and low < high:
                yield Polynomial.univariate(variable, [-sign * end, sign])
