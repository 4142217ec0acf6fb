"""What a result keeps, so that its proof is built only when asked for."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sos_rational.checker.proof import Draft, Proof, written
from sos_rational.errors import CertificateError, TooLargeError
from sos_rational.kernel.printing import text_of
from sos_rational.model.polynomial import ONE, Polynomial
from sos_rational.model.problem import Problem
from sos_rational.moment.bound import Bound
from sos_rational.presolve.definitions import as_rational
from sos_rational.presolve.presolved import Presolved
from sos_rational.primal.judge import Judge, Point
from sos_rational.primal.multistart import Multistart
from sos_rational.primal.pool import SolutionPool
from sos_rational.primal.tolerance import Tolerance
from sos_rational.proofs.statement import statement_of
from sos_rational.proofs.writer import within_limits
from sos_rational.sdp.context import numerical_context
from sos_rational.solve import proving
from sos_rational.solve.certificate import Identity
from sos_rational.solve.identities import identities
from sos_rational.solve.leaf import identities_in
from sos_rational.solve.limits import Options

if TYPE_CHECKING:
    from sos_rational.tree.transcript import TreeBound

# The checker bounds a residual in other monomials than the audit, which may cost this factor.
ROOM = 30.0
# With longer numbers than this, a proof may leave the range of floats or the limits of its file.
ORDINARY_BITS = 400
# The estimated seconds that a tree may take to prove what a relaxation's identities do not.
TREE_SECONDS = 10.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """A bound from one relaxation.

    `claimed` and `value` are those of the minimized problem.

    `bound` is None where intervals alone give it, or show the set empty.
    """

    presolved: Presolved
    bound: Bound | None
    claimed: float
    point: list[float] | None = None
    value: float | None = None
    deadline: float = math.inf
    tree_seconds: float = TREE_SECONDS

    def statement(self) -> str:
        return _shown(self.presolved.expansion.original)

    def identities(self) -> tuple[Identity, ...]:
        if self.bound is None or math.isinf(self.claimed):
            return ()
        with numerical_context():
            return tuple(identities(self.bound, self._symbols))

    @cached_property
    def _symbols(self) -> list[object]:
        size, expansion = (
            self.bound.plan.scaled.source.size if self.bound else 0,
            self.presolved.expansion,
        )
        return expansion.meanings() + expansion.symbols_for(size)[len(expansion.symbols) :]

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            return written([self.draft], self.point)

    @cached_property
    def draft(self) -> Draft:
        try:
            with within_limits():
                rounded = proving.prove(self.presolved, self.bound, self.claimed, self.value)
        except CertificateError:
            if (draft := self._by_tree()) is None:
                raise
            return draft
        if rounded.theorem.bound is None:
            return rounded
        is_enough = proving.level_of(rounded) >= self.claimed - 0.99 * self.allowance(self.claimed)
        return rounded if is_enough else self._by_tree() or rounded

    def _by_tree(self) -> Draft | None:
        allowance = self.allowance(self.claimed) if self.claimed < math.inf else 0.0
        problem, limits = self.presolved.expansion.original, (self.deadline, self.tree_seconds)
        return _by_tree(problem, self.claimed, allowance, self.point, *limits)

    @property
    def is_routine(self) -> bool:
        """Say whether a checked bound leaves so much room that its proof can wait."""
        if self.bound is None:
            return math.isinf(self.claimed) and self.room_needed == 0
        room = self.room_needed
        return room <= proving.TOLERANCE * abs(self.claimed) < math.inf or room <= self.allowance(
            0.0
        )

    @property
    def room_needed(self) -> float:
        """Return the most by which a proof may fall short of the claim."""
        problem, polynomials = (
            self.presolved.expansion.original,
            self.presolved.expansion.polynomials,
        )
        forms = {p.form for p in polynomials.polynomials()}
        forms.add(Polynomial.constant(polynomials.constant).form)
        is_plain = problem.is_rational and not problem.has_irrationals
        is_plain &= all(matrix.times == ONE for matrix in polynomials.matrices)
        if not is_plain or max(form.height for form in forms) > ORDINARY_BITS:
            return math.inf
        return ROOM * self.bound.exposure if self.bound else 0.0

    def allowance(self, bound: float) -> float:
        return proving.allowance(self.presolved, bound)


@dataclass(frozen=True, eq=False)
class TreeEvidence:
    """A bound from the tree, with every step rounded so that the checker can follow."""

    problem: Problem
    bound: "TreeBound"
    claimed: float
    point: list[float] | None = None

    def statement(self) -> str:
        return _shown(self.problem)

    def identities(self) -> tuple[Identity, ...]:
        return identities_in(self._proof, list(self.problem.symbols)) if self.bound.checked else ()

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            return written([self.bound.draft(self.claimed)], self.point)

    def allowance(self, bound: float) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class LateEvidence:
    """A bound from another form of the problem, which is proved only when asked for."""

    problem: Problem
    claimed: float
    allowed: float
    point: list[float] | None

    def statement(self) -> str:
        return _shown(self.problem)

    def identities(self) -> tuple[Identity, ...]:
        return identities_in(self._proof, list(self.problem.symbols))

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            if draft := _by_tree(self.problem, self.claimed, self.allowed, self.point):
                return written([draft], self.point)
        raise CertificateError("A small tree did not prove the bound. Leave out order.")

    def allowance(self, bound: float) -> float:
        return self.allowed


def _shown(problem: Problem) -> str:
    # A statement with matrices has functions only in its definitions.
    return text_of(statement_of(as_rational(problem) if problem.matrices else problem))


def _by_tree(
    problem: Problem,
    claimed: float,
    allowance: float,
    point: list[float] | None,
    deadline: float = math.inf,
    seconds: float = TREE_SECONDS,
) -> Draft | None:
    """Prove a bound by branch and bound, as if a point had that value."""
    from sos_rational.tree.engine import BranchAndBound, Limits

    heuristics = Multistart(SolutionPool(Judge(problem, Options.feasibility_tol)), deadline)
    if claimed < math.inf:
        x = np.clip(0, *problem.bounds) if point is None else np.array(point)
        heuristics.pool.best = Point(False, claimed, 0.0, x)
    with suppress(TooLargeError, ArithmeticError):
        tolerance = Tolerance(lambda: 0.0, 0.0, allowance)
        tree = BranchAndBound(problem, heuristics, tolerance, Limits())
        while tree.work < seconds and not tree.is_over and time.monotonic() < deadline:
            tree.step()
        if (found := tree.outcome).value >= claimed - allowance:
            return found.draft(found.value)
    return None
