"""Show the square in a product a b of two named sums, where a is nearly a multiple of b.

A price that falls with the output, times that output, is one. With r = a - c b, which hardly
varies, a b = c b^2 + r b. Tangents bound that far better than the ranges of a and b do.
"""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from statistics import median_low

from sos_rational.kernel import algebra
from sos_rational.kernel.algebra import Monomial, Poly
from sos_rational.proofs.writer import Writer
from sos_rational.tree.quadratic import equation

# Two sums are alike if more than the share MOST of their terms have ratios that are this CLOSE.
MOST, CLOSE = Fraction(3, 4), Fraction(1, 10**6)


def through_squares(
    writer: Writer, equations: Iterable[int], present: set[Monomial]
) -> Iterator[int]:
    """Yield the equations that define r, write it in the sums' terms, and multiply it by b."""
    ties, first = dict[int, int](), len(writer.statement.names)
    for index in equations:
        last = max((v for m in writer.fact(index) for v in m), default=-1)
        if last >= first and (last,) in writer.fact(index):
            ties.setdefault(last, index)
    for b, a in sorted(m for m in present if len(m) == len(ties.keys() & set(m)) == 2):
        g, h = (writer.fact(ties[v]) for v in (a, b))
        if ratio := _common_ratio(g, h):
            c = ratio * h[b,] / g[a,]
            tie = writer.define({(a,): Fraction(1), (b,): -c})[1]
            weights = {tie: Fraction(1), ties[a]: 1 / g[a,], ties[b]: -c / h[b,]}
            yield tie
            yield equation(writer, {k: algebra.constant(w) for k, w in weights.items()})
            yield equation(writer, {tie: algebra.variable(b)})


def _common_ratio(g: Poly, h: Poly) -> Fraction | None:
    """Return the ratio of most coefficients in the ties of two sums, if there is one."""
    ratios = [g[m] / h[m] for m in g.keys() & h.keys() if m]
    if len(ratios) < 2:
        return None
    ratio, terms = median_low(ratios), len({(), *g, *h}) - 3
    count = sum(abs(other - ratio) <= CLOSE * abs(ratio) for other in ratios)
    return ratio if count > MOST * terms else None
