"""Exact values and derivatives of expressions at one point."""

from sos_rational.model.graph import Exact, Expr, nodes
from sos_rational.model.operators.leaves import Variable
from sos_rational.model.operators.sum import terms_of
from sos_rational.model.polynomial import to_fmpq
from sos_rational.sdp.program import Array


class Evaluation:
    """The values of expressions at the point `x`. A shared node is worked out once.

    A pole raises ZeroDivisionError, and a number beyond floats OverflowError.
    """

    def __init__(self, x: Array) -> None:
        self.x, self.point = x, list(map(to_fmpq, x.tolist()))
        self._known: dict[Expr, Exact] = {}

    def value(self, node: Expr) -> Exact:
        known = self._known
        if (value := known.get(node)) is None:
            if type(op := node.op) is Variable:
                value = self.point[op.index]
            else:
                value = op.exact([known[a] if a in known else self.value(a) for a in node.args])
            known[node] = value
        return value

    def term_sizes(self, node: Expr) -> list[float]:
        """Return the absolute values of a sum's terms, as they were written."""
        return [abs(float(c * self.value(term))) for c, term in terms_of(node)]

    def gradient(self, root: Expr) -> dict[int, float]:
        """Return the derivative by each variable that occurs, rounded once."""
        self.value(root)
        known, adjoints = self._known, {root: 1}
        totals: dict[int, Exact] = {}
        for node in reversed(nodes([root])):
            if type(op := node.op) is Variable:
                totals[op.index] = totals.get(op.index, 0) + adjoints[node]
            elif args := node.args:
                adjoint, slopes = adjoints[node], op.slopes([known[a] for a in args], known[node])
                for arg, slope in zip(args, slopes, strict=True):
                    adjoints[arg] = adjoints.get(arg, 0) + adjoint * slope
        return {index: float(total) for index, total in totals.items()}
