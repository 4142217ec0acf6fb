"""What a result keeps, so that its certificate and its proof are built only when asked for."""

import math
from dataclasses import dataclass
from functools import cached_property

from sos_rational.checker.proof import Proof
from sos_rational.checker.statement import Statement
from sos_rational.moves.prepare import Prepared
from sos_rational.proofs.statement import statement_of
from sos_rational.relaxation.bound import Bound
from sos_rational.sdp.threads import numerical_context
from sos_rational.search import proving
from sos_rational.search.certificate import Identity
from sos_rational.search.identities import identities

# The checker bounds a residual in other monomials than the audit, which may cost this factor.
ROOM = 30.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """`claimed` and `value` are those of the minimized problem.

    `bound` is None where intervals alone show the set empty.
    """

    prepared: Prepared
    bound: Bound | None
    claimed: float
    point: list[float] | None = None
    value: float | None = None

    def statement(self) -> str:
        return Statement(statement_of(self.prepared.model)).text()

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
            return proving.prove(self.prepared, self.bound, self.claimed, self.point, self.value)

    @property
    def is_routine(self) -> bool:
        """Whether a checked bound leaves so much room that its proof can wait."""
        if self.prepared.model.has_irrationals:
            return False
        if self.bound is None:
            return True
        exposure = ROOM * self.bound.exposure
        return exposure <= proving.TOLERANCE * abs(
            self.claimed
        ) < math.inf or exposure <= self.allowance(0.0)

    def allowance(self, bound: float) -> float:
        return proving.allowance(self.prepared, bound)
