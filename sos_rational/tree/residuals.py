"""Choose the summands that are kept as squared residuals, which `tree/least_squares.py` bounds."""

from typing import Any

import sympy as sp

from sos_rational import clock
from sos_rational.checker import reforms
from sos_rational.checker.region import Region
from sos_rational.checker.statement import Statement, is_root, leaves
from sos_rational.model.problem import Model

# Rows with more variables, monomials or degrees are cheaper to bound by naming their parts.
MAX_VARIABLES, MAX_MONOMIALS, MAX_DEGREE = 20, 400, 40
SAMPLE = 20


def is_least_squares(model: Model) -> bool:
    """Say whether all terms but constants are squared ratios, and outnumber the variables."""
    ratios, symbols = model.problem.ratios, model.symbols
    if (
        model.sign < 0
        or model.from_pairs
        or not len(symbols) <= min(len(ratios) - 1, MAX_VARIABLES)
    ):
        return False
    factors = (sp.Mul.make_args(term) for term, _ in model.terms if term.free_symbols)
    return all(any(own.is_Pow and own.exp == 2 for own in term) for term in factors)


def row_places(record: dict[str, Any], *, is_open: bool) -> list[int]:
    """Return the places of the objective's squared ratios, if they are many in few variables.

    On an open set, squared polynomials are better named, since the cutoff then bounds each.
    """
    # The search names each irrational constant by a variable.
    names = map(str, range(len(record["variables"]) + len(record["constants"])))
    statement = Statement(record | {"variables": list(names), "constants": []}, 2)
    splits = enumerate(map(reforms.square_and_weight, statement.objective))
    places = [
        place
        for place, split in splits
        if split and _is_rational(statement.objective[place]) and _is_plain_weight(split[1])
    ]
    variables = {name for place in places for name in leaves(statement.objective[place])}
    if len(places) < len(variables) + (len(places) < len(statement.objective)) or not variables:
        return []
    sample = [statement.objective[place] for place in places[:: 1 + len(places) // SAMPLE]]
    degrees = [_degrees(statement.objective[place]) for place in places]
    if len(variables) > MAX_VARIABLES or max(map(sum, degrees)) > MAX_DEGREE:
        return []
    if is_open and not any(below for _, below in degrees):
        return []
    rows, _ = reforms.rows_of(Region(statement, [], None), sample) or ([], 0)
    monomials = {monomial for row in rows for side in row for monomial in side}
    return places if 0 < len(monomials) <= MAX_MONOMIALS else []


def _is_rational(tree: Any) -> bool:
    if isinstance(tree, str):
        return True
    return tree[0] in "+*^" and not is_root(tree) and all(map(_is_rational, tree[1:]))


def _is_plain_weight(tree: Any) -> bool:
    """Say whether a weight is a positive number over a polynomial."""
    return _degrees(tree)[0] == 0 and "0" not in tree


def _degrees(tree: Any) -> tuple[int, int]:
    """Bound the degrees of an expression's numerator and denominator."""
    if isinstance(tree, str):
        return int(tree.startswith("v")), 0
    clock.check()
    if tree[0] == "^":
        power = int(tree[2])
        above, below = _degrees(tree[1])[:: 1 if power > 0 else -1]
        return abs(power) * above, abs(power) * below
    parts = list(map(_degrees, tree[1:]))
    below = sum(own for _, own in parts)
    if tree[0] == "*":
        return sum(own for own, _ in parts), below
    return max((p + below - q for p, q in parts), default=0), below
