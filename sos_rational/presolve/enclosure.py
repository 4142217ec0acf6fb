"""Bound the objective term by term, from the box and the denominators' floors.

That is weak, but exact at any scale, where a relaxation needs floats to resolve the problem.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from sos_rational.errors import CertificateError
from sos_rational.kernel import algebra
from sos_rational.model.intervals import LARGEST, outward, total
from sos_rational.moment.bound import Finding
from sos_rational.moment.lemmas import Part
from sos_rational.presolve.presolved import Presolved
from sos_rational.proofs.writer import Floor, Writer, lemma, term, zero


class Enclosure(NamedTuple):
    """The bound that intervals give."""

    value: float
    checked: bool = True
    finding: Finding = Finding.BOUND


def enclosure(presolved: Presolved) -> Enclosure | None:
    problem, box = presolved.problem, presolved.box
    if not (presolved.is_bounded and all(floor for _, _, floor in problem.ratios)):
        return None
    ratios = (min(box.infimum(p), 0) / Fraction(floor) for p, _, floor in problem.ratios)
    least = total([problem.constant, *map(box.infimum, problem.pieces), *ratios])
    return Enclosure(outward(least, 0)) if -LARGEST < least < LARGEST else None


def prove_enclosure(writer: Writer, parts: Iterable[Part]) -> Floor:
    steps = ((lemma(algebra.variable(z), zeros=[zero(tie, algebra.ONE)]), q) for z, tie, q in parts)
    floors = [writer.floor(step, over=q) for step, q in steps]
    terms = [term([floor.fact]) for floor in floors if floor]
    if (found := writer.floor(lemma(writer.region.objective or {}, terms))) is None:
        raise CertificateError("The objective's terms have no bound on the box.")
    return found
