"""This module defines what a result keeps, so that its proof is built only when asked for."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sos_rational.checker.printing import text_of
from sos_rational.checker.proof import Proof
from sos_rational.checker.statement import Statement
from sos_rational.errors import CertificateError, TooLargeError
from sos_rational.model.polynomial import Polynomial
from sos_rational.model.problem import Model
from sos_rational.moment.bound import Bound
from sos_rational.presolve.prepare import Prepared
from sos_rational.primal.judge import Point
from sos_rational.primal.pool import Finds
from sos_rational.proofs.statement import statement_of
from sos_rational.proofs.writer import within_limits
from sos_rational.sdp.context import numerical_context
from sos_rational.solve import proving
from sos_rational.solve.certificate import Identity
from sos_rational.solve.identities import identities
from sos_rational.solve.leaf import leaf_identities
from sos_rational.solve.limits import Options
from sos_rational.solve.tolerance import Tolerance

if TYPE_CHECKING:
    from sos_rational.tree.transcript import Searched

# The checker bounds a residual in other monomials than the audit, which may cost this factor.
ROOM = 30.0
# With longer numbers than this, a proof may leave the range of floats or the limits of its file.
ORDINARY_BITS = 400
# The estimated seconds that a search may take to prove what a relaxation's identities do not.
SEARCH_SECONDS = 10.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """This is a bound from one relaxation.

    `claimed` and `value` are those of the minimized problem.

    `bound` is None where intervals alone give it, or show the set empty.
    """

    prepared: Prepared
    bound: Bound | None
    claimed: float
    point: list[float] | None = None
    value: float | None = None
    deadline: float = math.inf

    def statement(self) -> str:
        return text_of(Statement(statement_of(self.prepared.model)))

    def identities(self) -> tuple[Identity, ...]:
        if self.bound is None or math.isinf(self.claimed):
            return ()
        with numerical_context():
            return tuple(identities(self.bound, self._symbols))

    @cached_property
    def _symbols(self) -> list[object]:
        size = self.bound.plan.scaled.source.size if self.bound else 0
        return self.prepared.model.symbols_for(size)

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            try:
                with within_limits():
                    own = proving.prove(
                        self.prepared, self.bound, self.claimed, self.point, self.value
                    )
            except CertificateError:
                if (searched := self._by_search()) is None:
                    raise
                return searched
            least = self.claimed - 0.99 * self.allowance(self.claimed)
            if own.bound is None or own.statement.sign * own.bound >= least:
                return own
            return self._by_search() or own

    def _by_search(self) -> Proof | None:
        allowance = self.allowance(self.claimed) if self.claimed < math.inf else 0.0
        return _by_search(self.prepared.model, self.claimed, allowance, self.point, self.deadline)

    @property
    def is_routine(self) -> bool:
        """Say whether a checked bound leaves so much room that its proof can wait."""
        model = self.prepared.model
        forms = {own.form for own in model.problem.polynomials()}
        forms.add(Polynomial.constant(model.problem.constant).form)
        if model.has_irrationals or max(own.height for own in forms) > ORDINARY_BITS:
            return False
        if self.bound is None:
            return math.isinf(self.claimed)
        exposure = ROOM * self.bound.exposure
        is_small = exposure <= proving.TOLERANCE * abs(self.claimed) < math.inf
        return is_small or exposure <= self.allowance(0.0)

    def allowance(self, bound: float) -> float:
        return proving.allowance(self.prepared, bound)


@dataclass(frozen=True, eq=False)
class SearchEvidence:
    """This is a bound from a search, with every step rounded so that the checker can follow."""

    model: Model
    searched: "Searched"
    claimed: float
    point: list[float] | None = None

    def statement(self) -> str:
        return text_of(Statement(statement_of(self.model), 2))

    def identities(self) -> tuple[Identity, ...]:
        return (
            leaf_identities(self._proof, list(self.model.symbols)) if self.searched.checked else ()
        )

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            return self.searched.proof(self.claimed, self.point)

    def allowance(self, bound: float) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class LateEvidence:
    """This is a bound from another form of the problem, which is proved only when asked for."""

    model: Model
    claimed: float
    allowed: float
    point: list[float] | None

    def statement(self) -> str:
        return text_of(Statement(statement_of(self.model), 2))

    def identities(self) -> tuple[Identity, ...]:
        return leaf_identities(self._proof, list(self.model.symbols))

    def proof(self) -> Proof:
        return self._proof

    @cached_property
    def _proof(self) -> Proof:
        with numerical_context():
            if proof := _by_search(self.model, self.claimed, self.allowed, self.point, math.inf):
                return proof
        raise CertificateError("A short search did not prove the bound. Leave out order.")

    def allowance(self, bound: float) -> float:
        return self.allowed


def _by_search(
    model: Model, claimed: float, allowance: float, point: list[float] | None, deadline: float
) -> Proof | None:
    """Search for the proof of a bound, as if a point had that value."""
    from sos_rational.primal.random_starts import Scout
    from sos_rational.tree.engine import Branching

    record, options = statement_of(model), Options(deadline=deadline)
    scout = Scout(record, options, Finds(), lacks_judge=False)
    if claimed < math.inf:
        x = np.clip(0, *scout.search.box) if point is None else np.array(point)
        scout.finds.best = Point(False, claimed, 0.0, x)
    with suppress(TooLargeError, ArithmeticError):
        search = Branching(record, scout, Tolerance(lambda: 0.0, 0.0, allowance), options)
        search.run(SEARCH_SECONDS, lambda: False)
        if (found := search.outcome).value >= claimed - allowance:
            return found.proof(found.value, point)
    return None
