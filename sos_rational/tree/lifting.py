"""Lift a problem to a quadratic one, by steps that also start its proof.

The tree works on the checker's facts, rounded to floats. So whatever it derives from them with
outward rounding, the checker can follow.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from sos_rational import clock
from sos_rational.checker.cones import Cone
from sos_rational.checker.region import Region
from sos_rational.checker.rows import rows_of
from sos_rational.errors import CertificateError, TooLargeError
from sos_rational.kernel import algebra, limits
from sos_rational.kernel.algebra import Monomial, Poly
from sos_rational.kernel.axioms import ignores_scale
from sos_rational.kernel.errors import UnreadableError
from sos_rational.kernel.permutations import Forms
from sos_rational.kernel.residuals import Residuals
from sos_rational.kernel.rules import Theorem
from sos_rational.kernel.statement import defining
from sos_rational.model import residuals
from sos_rational.model.box import derive_box
from sos_rational.model.graph import Expr
from sos_rational.model.intervals import outward
from sos_rational.model.operators.extreme import Extreme
from sos_rational.model.operators.leaves import variable, variables_in
from sos_rational.model.operators.power import Power, exponent_of, is_divisor
from sos_rational.model.operators.product import factors_of
from sos_rational.model.operators.rows import RowSum, written_out
from sos_rational.model.operators.univariate import Univariate
from sos_rational.model.problem import Problem
from sos_rational.model.tape import Tape
from sos_rational.presolve.definitions import as_polynomial
from sos_rational.presolve.facts import replay_box
from sos_rational.presolve.logarithms import with_logarithms
from sos_rational.presolve.permutations import permutations
from sos_rational.proofs.statement import nested, statement_of
from sos_rational.proofs.writer import (
    EmptyRegion,
    Step,
    Writer,
    binary,
    lemma,
    term,
    to_model,
    within_limits,
)
from sos_rational.sdp.program import Array
from sos_rational.tree import functions, quadratic
from sos_rational.tree.alike import through_squares
from sos_rational.tree.cones import Cones
from sos_rational.tree.factors import Factors
from sos_rational.tree.least_squares import tangent_step
from sos_rational.tree.lifted import Curves, Functions, Lifted
from sos_rational.tree.propagators.facts import Completion
from sos_rational.tree.reciprocals import by_reciprocals, linear_ratios
from sos_rational.tree.residuals import ResidualTable
from sos_rational.tree.substitution import substituted, without_implied
from sos_rational.tree.table import RowTable

# Coefficients stay within these sizes, so that their products with a range's ends are floats.
SMALLEST, LARGEST = 1e-100, 1e100
# An end from exact arithmetic moves out by this share, to cover the data's last digits.
WIDENING = Fraction(1, 10**6)
# Squared ratios with more monomials are cheaper to bound by naming their parts. A sample tells,
# and the rows of a fit are much alike.
MAX_MONOMIALS, SAMPLE, FIT_SAMPLE = 400, 20, 5
# Lower than any cutoff, for the steps that are written before the bound is known.
_NO_BOUND = Fraction(-(2**1100))


class Lifting:
    """Take the steps of a proof that turn a statement into the `lifted` problem.

    `numbers` has the proof's number for each of the lifted facts but the cutoff.

    More is done for the `wide` variables, which the root has left without bounds. That rests
    on the `cutoff`, so no higher bound can be proved.
    """

    def __init__(
        self, problem: Problem, cutoff: float = math.inf, wide: Collection[int] = ()
    ) -> None:
        token = limits.pulse.set(clock.check)
        try:
            with within_limits():
                self._lift(problem, cutoff, set(wide))
        except UnreadableError as error:
            raise TooLargeError(f"The problem is too large for the tree. {error}") from None
        finally:
            limits.pulse.reset(token)

    def _lift(self, problem: Problem, cutoff: float, wide: set[int]) -> None:
        # Long sums are left out of the statement until the proof is written.
        self._long = _modelled(problem) or _long_table(problem, is_open=bool(wide))
        self._summands, symmetries = problem.summands, permutations(problem)
        first = residuals.nonlinear_variables(problem) if symmetries and problem.is_loss else []
        problem = replace(problem, summands=() if self._long else written_out(problem.summands))
        problem = with_logarithms(problem)
        places = _row_places(problem, is_open=bool(wide))
        self._named, pushed = as_polynomial(problem, places)
        self._definitions = list(enumerate(self._named.definitions, len(problem.symbols)))
        self.writer = writer = Writer(statement_of(self._named, is_for_tree=True), _NO_BOUND)
        statement, region = writer.statement, writer.region
        given = [{"step": "constraint", "index": k} for k in range(len(statement.given))]
        self.numbers = [-1, *map(writer.take, given)]
        roots = self._define(pushed)
        self._power = None if self._long else self._normalize()
        if self._power is None:
            with suppress(CertificateError):
                self._use_symmetry(symmetries, first, problem)

        summands = list(enumerate(statement.objective))
        self._others = [place for place, _ in summands if place not in places]
        found = rows_of(region, (tree for place, tree in summands if place in places))
        if found is None:
            raise CertificateError("The checker does not take the objective's squares as such.")
        rows, spread = self._long or RowTable.of(found[0]), found[1]
        self.has_rows = bool(rows)
        if rows:
            objective = region.quotient(statement.objective[place] for place in self._others)[0]
            objective = algebra.add(objective, algebra.constant(spread))
        else:
            writer.take({"step": "objective"})
            objective = region.objective or {}
        self._functions, defined = Functions.of(self._definitions), self._named.definitions
        tape = Tape.of((variable(v) for v, _ in self._definitions), problem.size, defined)
        if len(self._functions.places):
            self._bound_sums(objective, tape)
        self._abbreviate(objective, rows)
        self.objective = region.replaced(objective)
        self.numbers[1 : 1 + len(given)] = substituted(writer, self.numbers[1 : 1 + len(given)])
        self._factor(Factors(writer, roots, is_open=bool(wide)))
        curves = [(v, node) for v, node in self._definitions if _is_curve(node)]
        cones = Cones(writer, self.numbers[1:], roots, {v for v, _ in curves})
        self.numbers[1:] = quadratic.as_distances(writer, self.numbers[1:]) + cones.ties
        self._strengthen()
        self.highest_bound = cutoff
        if wide:
            present = {monomial for g in [self.objective, *self.facts()] for monomial in g}
            self.numbers += quadratic.around_products(writer, present, wide)
            self._bound_exactly(cutoff, wide)
        # The tie q z - n of a new variable comes just before the fact q != 0.
        denominators = {k for k, fact in enumerate(region.facts) if fact.relation == "!="}
        self.lifted = Lifted(
            len(statement.names),
            np.array([[float(end) for end in writer.interval(v)] for v in range(region.size)])
            .reshape(-1, 2)
            .T.copy(),
            list(map(_rounded, [algebra.times(self.objective, -1), *self.facts()])),
            [False, *(region.facts[k].relation == "=" for k in self.numbers[1:])],
            self.numbers,
            [place for place, k in enumerate(self.numbers) if k + 1 in denominators],
            frozenset(region.nonzero_variables()),
            [v for v, node in self._definitions if _is_ratio(node)],
            list(self._reciprocals.values()),
            {k: cone for k, cone in cones.found.items() if _is_moderate(cone)},
            [
                [_rounded(_entry(region, tree)) for row in rows for tree in row]
                for rows in statement.matrices
            ],
            Curves.of(curves),
            Curves.of((v, node) for v, node in curves if not node.op.is_rational),
            self._functions,
            rows.replaced(region.replacements),
            self._others,
            self._sources(),
            frozenset(statement.integers),
            tape,
        )

    def completed(self, x: Array) -> Array:
        """Return nearly the values of all variables at a point of the user's, or else zeros."""
        if self._power:
            x = x / (np.sum(x**self._power) ** (1 / self._power) or 1)
        return np.nan_to_num(Completion(self.lifted)(x), posinf=0, neginf=0)

    def opening(self, bound: Fraction | None) -> tuple[Theorem, list[Step]]:
        """Return the claim of a bound on the minimized objective, and its proof's first steps."""
        theorem, steps = self.writer.theorem(bound), self.writer.steps
        if not self._long:
            return theorem, list(steps)
        if isinstance(self._long, ResidualTable):
            return theorem._replace(statement=nested(theorem.statement, self._summands)), list(
                steps
            )
        statement = statement_of(replace(self._named, summands=self._summands), is_for_tree=True)
        return theorem._replace(statement=statement), [self._long.step(), *steps]

    def facts(self) -> list[Poly]:
        return list(map(self.writer.fact, self.numbers[1:]))

    def cutoff_steps(self, value: Fraction, count: int) -> list[Step]:
        """Return the steps after so many facts that end in the cutoff. Each adds one fact.

        Any squared ratios count as zero in it.
        """
        if isinstance(self._long, ResidualTable):
            return [self._long.cutoff_step(str(value))]
        if self.has_rows:
            return [tangent_step(value, self._others)]
        steps = [{"step": "cutoff", "value": str(value)}]
        if self._change:
            g = algebra.subtract(algebra.constant(value), self._unchanged)
            steps.append(self._change.step(g, count))
        return steps

    def _define(self, pushed: set[int]) -> dict[int, int]:
        """Take those constraints of the definitions that are needed, and have a low degree.

        Return the equation s^2 = w by each variable w that has a square root s.
        """
        writer, index, roots = self.writer, len(self.writer.statement.given), {}
        for (v, node), tree in zip(self._definitions, writer.statement.definitions, strict=True):
            op, relations = node.op, [relation for _, relation in defining(f"v{v}", tree)]
            last = index + len(relations) - relations.count("=")
            signs = [writer.take({"step": "constraint", "index": k}) for k in range(index, last)]
            self.numbers += signs
            index += len(relations)
            if isinstance(op, Extreme) and not op.is_monotone:
                halves = [term([sign], Fraction(1, 2)) for sign in signs]
                self.numbers.append(writer.take(lemma(algebra.variable(v), halves)))
            if v in pushed:
                product = writer.take({"step": "constraint", "index": last})
                self.numbers += quadratic.either_zero(writer, signs[0], signs[-1], product)
            elif op.is_rational or (isinstance(op, Univariate) and op.has_quadratic_equation):
                self.numbers.append(writer.take({"step": "clear", "index": last}) - 1)
            if exponent_of(node) == Fraction(1, 2):
                roots[variables_in(node)[0]] = self.numbers[-1]
        return roots

    def _normalize(self) -> int | None:
        """Fix the scale of a problem that depends only on the ratios of its variables.

        Return the power of the variables that is then to add up to 1.
        """
        writer, count = self.writer, len(self.writer.statement.names)
        plain = (g for g in self.facts() if all(v < count for monomial in g for v in monomial))
        has_scale = any(len(set(map(len, g))) > 1 for g in plain)
        if not has_scale and ignores_scale(writer.statement):
            for number in self.numbers[1:]:
                if [len(monomial) for monomial in writer.fact(number)] == [1]:
                    writer.narrow(number)
            power = 1 if all(writer.interval(v)[0] >= 0 for v in range(count)) else 2
            self.numbers.append(writer.take({"step": "normalize", "power": power}))
            return power
        return None

    def _use_symmetry(
        self, symmetries: Sequence[Sequence[int]], leading: list[int], problem: Problem
    ) -> None:
        """Confine periodic variables, or else order those that can be exchanged.

        The checker decides which of them this statement has.
        """
        rows, first = list(functions.periods(problem)), len(self.writer.region.facts)
        forms = Forms(self.writer.statement) if rows else None
        rows = [row for row in rows if forms and forms.has_period(row[0], Fraction(row[1]), row[2])]
        order: dict[str, Any] = {"kind": "order", "permutations": list(map(list, symmetries))}
        order |= {"first": leading} if leading else {}
        if rows or symmetries:
            step = {"kind": "period", "rows": rows} if rows else order
            self.numbers += range(first, self.writer.take({"step": "symmetry"} | step) + 1)

    def _bound_sums(self, objective: Poly, tape: Tape) -> None:
        writer, numbers = self.writer, self.numbers[1 : 1 + len(self.writer.statement.given)]
        lowered = [objective, *(algebra.times(writer.fact(k), -1) for k in numbers)]
        lowered += [writer.fact(k) for k in numbers if writer.region.facts[k].relation == "="]
        sums = functions.SingleSums(writer, self._named, self._sources())
        self.numbers += sums.facts(lowered, numbers, tape)

    def _abbreviate(self, objective: Poly, rows: RowTable | ResidualTable) -> None:
        region = self.writer.region
        products, first = quadratic.Products(region.size), len(region.facts)
        products.group(rows.denominators, rows.numerators)
        products.lower(monomial for g in [objective, *self.facts()] for monomial in g)
        if products.replacements:
            self.numbers += range(first, self.writer.take(products.step()), 2)

    def _factor(self, factors: Factors) -> None:
        self._unchanged = self.objective
        self._change = None if self.has_rows else factors.change(algebra.times(self.objective, -1))
        if self._change:
            self.objective = algebra.subtract(self.objective, self._change.polynomial)
        self.numbers[1:] = [new for old in self.numbers[1:] for new in factors.replacing(old)]
        self.numbers += factors.ties

    def _strengthen(self) -> None:
        writer, polynomials = self.writer, [self.objective, *self.facts()]
        equations = [k for k in self.numbers[1:] if writer.region.facts[k].relation == "="]
        present = {monomial for g in polynomials for monomial in g}
        self._reciprocals: dict[int, int] = {}
        ratios = linear_ratios(writer, equations)
        self.numbers += by_reciprocals(writer, ratios, self._reciprocals, present)
        reciprocals = set(self._reciprocals.values())
        self.numbers += quadratic.times_variables(writer, equations, present, reciprocals)
        self.numbers += quadratic.as_squares(writer, polynomials)
        self.numbers += through_squares(writer, equations, present)

    def _bound_exactly(self, cutoff: float, wide: set[int]) -> None:
        """Bound variables by ellipsoids and polytopes, which floats cannot do without ranges."""
        writer, numbers = self.writer, self.numbers[1:]
        numbers += functions.outer_lines(writer, self._functions)
        for v in sorted(writer.excesses):
            top = algebra.constant(Fraction(writer.interval(v)[1]))
            sides = algebra.variable(v), algebra.subtract(top, algebra.variable(v))
            numbers += [writer.take(lemma(side)) for side in sides]
        if cutoff < math.inf:
            first, *lemmas = self.cutoff_steps(Fraction(cutoff), len(writer.region.facts))
            numbers.append([writer.take(first), *map(writer.admit, lemmas)][-1])
        numbers += without_implied(writer, numbers, wide)
        known = {to_model(writer.fact(k)): k for k in numbers if any(writer.fact(k))}
        equations = [h for h, k in known.items() if writer.region.facts[k].relation == "="]
        inequalities = [g for g, k in known.items() if writer.region.facts[k].relation != "="]
        box = derive_box(writer.region.size, inequalities, equations)

        def stated(g: Any) -> tuple[int, Fraction]:
            if g not in known:
                known[g] = writer.negated(known[g.times(-1)])
            return known[g], Fraction(1)

        try:
            replay_box(writer, box, stated)
        except EmptyRegion as empty:
            # Constraints that disagree only in their last digits are no proof to offer.
            self.numbers += [empty.fact] * box.empty
        ends = []
        for v in set(range(writer.region.size)) - writer.excesses:
            finite = [(s, x) for s, x in enumerate(writer.interval(v)) if isinstance(x, Fraction)]
            room = WIDENING * sum(abs(x) for _, x in finite)
            for side, x in finite:
                end = outward(x and x + (2 * side - 1) * room, side)
                ends.append(f"{numbers[0]} {v} {'><'[side]} {binary(end)}")
        writer.take({"step": "propagate", "ends": ",".join(ends)})

    def _sources(self) -> list[frozenset[int]]:
        statement, region = self.writer.statement, self.writer.region
        sources = [frozenset([v]) for v in range(len(statement.names))]
        for _, node in self._definitions:
            sources.append(frozenset[int]().union(*map(sources.__getitem__, variables_in(node))))
        sources += [frozenset()] * len(statement.constants)
        # The tie of a variable that a step has added comes just before a fact q != 0.
        for first, below in pairwise(region.facts):
            tie = first.exact.terms
            is_tie = below.relation == "!=" and len(sources) >= statement.size
            if is_tie and any(len(sources) in monomial for monomial in tie):
                others = {v for monomial in tie for v in monomial if v < len(sources)}
                sources.append(frozenset[int]().union(*map(sources.__getitem__, others)))
        return sources + [frozenset()] * (region.size - len(sources))


def _entry(region: Region, tree: Any) -> Poly:
    return algebra.divide(*region.quotient([tree]))[0]


def _is_ratio(node: Expr) -> bool:
    return not isinstance(node.op, Univariate) and any(map(is_divisor, factors_of(node)))


def _is_curve(node: Expr) -> bool:
    is_low_power = node.op.is_rational and exponent_of(node) in (0, 1, 2)
    return isinstance(node.op, Power) and not is_low_power


def _modelled(problem: Problem) -> ResidualTable | None:
    """Return the residuals of a loss, if Taylor models suit it better than its own terms."""
    if (variables := residuals.modelled_variables(problem)) is None:
        return None
    bare = statement_of(Problem(problem.symbols, (), sign=problem.sign))
    with suppress(CertificateError):
        table = ResidualTable(Residuals(nested(bare, problem.summands), variables))
        return table if len(table.numerators) <= MAX_MONOMIALS else None
    return None


def _long_table(problem: Problem, *, is_open: bool) -> RowTable | None:
    """Return the rows of an objective of long sums, if a sample of them is kept as rows."""
    counts = [node.op.template.count for node in problem.summands if isinstance(node.op, RowSum)]
    if not counts or len(counts) < len(problem.summands) or problem.has_irrationals:
        return None
    sample = written_out(problem.summands, 1 + min(counts) // (SAMPLE + 2 * problem.size))
    places = _row_places(replace(problem, summands=sample), is_open=is_open)
    with suppress(ZeroDivisionError):
        return RowTable.of_long_sums(problem.summands) if len(places) == len(sample) else None
    return None


def _row_places(problem: Problem, *, is_open: bool) -> frozenset[int]:
    """Return the places of the summands that are kept as squared ratios.

    On an open set, squared polynomials are better named, since the cutoff then bounds each.
    """
    places, has_ratios = residuals.squared_ratios(problem)
    if not places or (is_open and not has_ratios):
        return frozenset()
    stride = 1 + len(places) // (FIT_SAMPLE if problem.is_loss else SAMPLE)
    sample = [problem.summands[place] for place in places[::stride]]
    few, _ = as_polynomial(
        replace(problem, summands=sample, constraints=(), matrices=()), range(len(sample))
    )
    writer = Writer(statement_of(few, is_for_tree=True), None)
    rows, _ = rows_of(writer.region, writer.statement.objective) or ([], 0)
    monomials = {monomial for row in rows for side in row for monomial in side}
    return frozenset(places if 0 < len(monomials) <= MAX_MONOMIALS else ())


def _is_moderate(cone: Cone) -> bool:
    numbers = [cone.rest, *(x for pair in cone.squares.values() for x in pair)]
    return all(
        x.numerator.bit_length() - x.denominator.bit_length() in range(-200, 200) for x in numbers
    )


def _rounded(polynomial: Poly) -> dict[Monomial, float]:
    with suppress(OverflowError):
        rounded = {monomial: c.numerator / c.denominator for monomial, c in polynomial.items()}
        if all(SMALLEST < abs(c) < LARGEST for c in rounded.values()):
            return rounded
    raise TooLargeError(
        f"A coefficient is outside the sizes from {SMALLEST:g} to {LARGEST:g} that the tree "
        "works with. Change the units."
    )
