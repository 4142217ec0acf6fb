"""This module reads the user's objective and constraints into a `Model`."""

import re
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from sos_rational import clock
from sos_rational.errors import ModelError
from sos_rational.model.box import derive_box
from sos_rational.model.expressions import (
    NotRationalError,
    Parsed,
    as_expression,
    check_depth,
    check_subscripts,
    expand,
    parse,
    unfold,
)
from sos_rational.model.polynomial import Polynomial, add, multiply, split_by_support
from sos_rational.model.problem import Constraint, Model, Problem, Ratio, shorten
from sos_rational.model.written import Written
from sos_rational.presolve.signs import cheap_sign
from sos_rational.reading.algebraic import Algebraic
from sos_rational.reading.relations import (
    Listed,
    Relation,
    assumptions,
    is_collection,
    ranges,
    relations,
)

Term = tuple[sp.Expr, sp.Expr]
_DIGITS = re.compile(r"(\d+)")


def read(
    objective: object,
    constraints: object = (),
    sense: object = "min",
    *,
    bounds: object = None,
    only: Container[sp.Expr] | None = None,
) -> Model:
    """Read a problem that can be multiplied out.

    `only` names the variables, where other symbols are parameters whose assumptions are moot.
    """
    sign, terms, from_pairs = _objective(objective, sense)
    given = [*relations(constraints), *ranges(bounds)]
    parsed_terms = [parse((p, 1), (q, -1)) for p, q in terms]
    parsed_relations = [_difference(relation) for relation in given]
    symbols = ordered(s for parsed in parsed_terms + parsed_relations for s in parsed.symbols)
    assumed = [
        relation for s in symbols if only is None or s in only for relation in assumptions(s)
    ]
    given += assumed
    parsed_relations += map(_difference, assumed)

    reader = Reader(symbols)
    ratios = [reader.ratio(parsed, cancel=not from_pairs) for parsed in parsed_terms]
    ratios = [Ratio(p.times(sign), q) for p, q, _ in ratios]
    problem = Problem(len(symbols), tuple(ratios)) if from_pairs else _grouped(len(symbols), ratios)
    typed = tuple(
        Constraint(*reader.ratio(parsed, cancel=True)[:2], is_equality, reader.written(parsed))
        for parsed, (_, _, is_equality) in zip(parsed_relations, given, strict=True)
    )
    return Model(
        symbols,
        _constrained(problem, typed),
        sign,
        reader.poles,
        typed,
        tuple(terms),
        tuple(given),
        from_pairs,
        _notes(assumed),
        any(parsed.inexact for parsed in parsed_terms + parsed_relations),
    )


def read_any(objective: object, constraints: object, sense: object, bounds: object) -> Model:
    """Read a problem that may have roots, extremes and integers."""
    # A generator can be read only once.
    objective = list(objective) if isinstance(objective, Iterator) else objective
    given = [*relations(constraints), *ranges(bounds)]
    with suppress(NotRationalError):
        return read(objective, Listed(given), sense)
    sign, terms, _ = _objective(objective, sense)
    return unexpanded(sign, terms, given)


def unexpanded(
    sign: int, terms: Sequence[Term], given: Sequence[Relation], more: Iterable[sp.Expr] = ()
) -> Model:
    """Return a model that is not multiplied out. `more` are further variables."""
    walker = Algebraic()
    terms = [(walker.checked(p), walker.checked(q)) for p, q in terms]
    given = [(walker.checked(a), walker.checked(b), is_equality) for a, b, is_equality in given]
    symbols = ordered([*walker.symbols, *more])
    assumed = [relation for s in symbols for relation in assumptions(s, may_be_integer=True)]
    return Model(
        symbols,
        Problem(len(symbols)),
        sign,
        terms=tuple(terms),
        relations=(*given, *assumed),
        notes=_notes(assumed),
        is_expanded=False,
    )


def _objective(objective: object, sense: object) -> tuple[int, list[Term], bool]:
    """Return the sign that makes it a minimum, the terms, and whether they came as pairs."""
    if not isinstance(sense, str) or sense not in ("min", "max"):
        raise ModelError(f"sense must be 'min' or 'max', not {shorten(sense)}.")
    sign = 1 if sense == "min" else -1
    if is_collection(objective) and getattr(objective, "size", 0) != 1:
        return sign, _pairs(objective), True
    return sign, _summands(as_expression(objective, "The objective")), False


def _notes(assumed: Sequence[Relation]) -> tuple[str, ...]:
    shown = ", ".join(f"{left} >= {right}" for left, right, _ in assumed[:8])
    note = f"Sign assumptions taken as constraints: {shown}{', ...' * (len(assumed) > 8)}."
    return (note,) if assumed else ()


class Reader:
    """This class turns parsed expressions into ratios, and collects their poles."""

    def __init__(self, symbols: Iterable[sp.Expr]) -> None:
        self.numbers = {symbol: number for number, symbol in enumerate(symbols)}
        self.poles: dict[Polynomial, Written | None] = {}

    def written(self, parsed: Parsed) -> Written:
        return Written(parsed.tree, tuple([self.numbers[symbol] for symbol in parsed.symbols]))

    def ratio(self, parsed: Parsed, *, cancel: bool) -> Ratio:
        clock.check()
        numbers = self.written(parsed).variables
        places = {number: place for place, number in enumerate(sorted(numbers))}
        p, q, poles = expand(parsed, tuple(map(places.__getitem__, numbers)), cancel=cancel)
        variables = tuple(places)
        for pole, tree in poles:
            self.poles[Polynomial.of(variables, pole)] = Written(tree, numbers) if tree else None
        return Ratio(Polynomial.of(variables, p), Polynomial.of(variables, q))


def _pairs(objective: object) -> list[Term]:
    pairs = []
    for index, pair in enumerate(objective if isinstance(objective, Iterable) else ()):
        if not (isinstance(pair, tuple | list | np.ndarray | sp.Tuple) and len(pair) == 2):
            raise ModelError(
                f"Item {index} of the objective is {shorten(pair)}. Pass one expression, or a list "
                "of (numerator, denominator) pairs such as [(p, q)]."
            )
        p, q = (as_expression(half, f"A part of pair {index}") for half in pair)
        pairs.append((p, q))
    if not pairs:
        raise ModelError(
            "The objective is an empty list. Pass an expression, or at least one pair."
        )
    return pairs


def _summands(objective: sp.Expr) -> list[Term]:
    """Split at top-level sums, through constant factors. Never over one denominator."""
    terms = []
    stack: list[tuple[sp.Expr, tuple[sp.Expr, ...], int]] = [(objective, (), 0)]
    while stack:
        node, factors, depth = stack.pop()
        check_depth(depth)
        if isinstance(node, sp.Sum):
            stack.append((unfold(node), factors, depth + 1))
        elif node.is_Add:
            stack += [(arg, factors, depth + 1) for arg in reversed(node.args)]
        elif node.is_Mul and (inner := _sole_sum(node)) is not None:
            stack.append((inner, (*factors, *(a for a in node.args if a is not inner)), depth + 1))
        else:
            # Unevaluated, because sympy would round the product of two floats.
            terms.append((sp.Mul(*factors, node, evaluate=False) if factors else node, sp.S.One))
    return terms


def _sole_sum(product: sp.Expr) -> sp.Expr | None:
    """Return the one factor that is not constant, if it is a sum."""
    if not any(arg.is_Add or isinstance(arg, sp.Sum) for arg in product.args):
        return None
    varying = [arg for arg in product.args if not _is_constant(arg, 0)]
    only = varying[0] if len(varying) == 1 else sp.S.One
    return only if only.is_Add or isinstance(only, sp.Sum) else None


def _is_constant(node: sp.Expr, depth: int) -> bool:
    """Say whether an expression is a number. `is_number` would overflow the stack on a deep one."""
    check_depth(depth)
    if node.is_Add or node.is_Mul or node.is_Pow:
        return all(_is_constant(arg, depth + 1) for arg in node.args)
    return bool(node.is_number)


def _difference(relation: Relation) -> Parsed:
    return parse((relation[0], 1), (relation[1], -1), operation="+")


def ordered(symbols: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
    """Sort symbols by name, with x2 before x10, so that sympy's order of a sum is moot."""
    named: dict[tuple[str, int], sp.Expr] = {}
    for symbol in dict.fromkeys(symbols):
        name = symbol.name if isinstance(symbol, sp.Symbol) else str(symbol)
        if named.setdefault((name, getattr(symbol, "dummy_index", 0)), symbol) is not symbol:
            raise ModelError(
                f"Two different symbols are both named {name!r}, most likely made with different "
                "assumptions. Create the symbol once and use it throughout."
            )

    check_subscripts(named.values())

    def natural(key: tuple[str, int]) -> tuple[object, ...]:
        parts = _DIGITS.split(key[0])
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], key

    return tuple(named[key] for key in sorted(named, key=natural))


def _grouped(size: int, terms: list[Ratio]) -> Problem:
    """Add up the terms with proportional denominators, and set the polynomial part aside."""
    groups: dict[Polynomial, list[Ratio]] = {}
    polynomials = []
    for term in terms:
        if term.denominator.variables:
            groups.setdefault(term.denominator.monic(), []).append(term)
        else:
            polynomials.append(term.numerator.times(1 / term.denominator.form.lead))
    ratios = []
    for group in groups.values():
        q = group[0].denominator
        total = add(
            [p if own is q else p.times(q.form.lead / own.form.lead) for p, own, _ in group]
        )
        if not total.is_zero:
            ratios.append(Ratio(total, q))
    constant, pieces = split_by_support(polynomials)
    return Problem(size, tuple(ratios), pieces, constant)


def _constrained(problem: Problem, typed: Sequence[Constraint]) -> Problem:
    """Add constraints p/q >= 0 or = 0. Where the sign of q is not plain, p/q >= 0 is p q >= 0."""
    equalities = [own.numerator for own in typed if own.is_equality]
    bounded_below = [(own.numerator, own.denominator) for own in typed if not own.is_equality]
    inequalities = [p.times(q.form.lead) for p, q in bounded_below if not q.variables]
    if rational := [(p, q) for p, q in bounded_below if q.variables]:
        box = derive_box(problem.size, inequalities, equalities)
        for p, q in rational:
            sign = cheap_sign(q, box)
            inequalities.append(p.times(sign.sign) if sign else multiply(p, q))

    distinct = {g.direction(): g for g in inequalities if g.variables or g.form.lead < 0}
    two_sided = {key: g for key, g in distinct.items() if key.times(-1) in distinct}
    zeros = {h.monic(): h for h in [*equalities, *two_sided.values()] if not h.is_zero}
    return replace(
        problem,
        inequalities=tuple(g for g in distinct.values() if not zeros or g.monic() not in zeros),
        equalities=tuple(zeros.values()),
    )
