"""Points, judged in exact arithmetic on the user's own polynomials."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, overload

import numpy as np
import sympy as sp

from sos_rational.model.evaluation import Terms
from sos_rational.model.polynomial import Polynomial, multiply, split_by_support, to_fmpq
from sos_rational.relaxation.prepare import Prepared
from sos_rational.sdp.program import Array
from sos_rational.structure import symmetry

# Two points are one when they are this close, relative to the variables' scales.
SAME_POINT = 1e-3


class Point(NamedTuple):
    """`value` is that of the minimized problem."""

    value: float
    violation: float
    x: Array


class Judge:
    def __init__(self, prepared: Prepared, tolerance: float) -> None:
        self._model, self._problem, self._tolerance = prepared.model, prepared.problem, tolerance
        self._scaled = scaled = prepared.scaled()
        constraints = self._model.problem.constraints
        self._terms = Terms(constraints, self._problem.size)
        moved = [scaled.forward(g) for g in constraints]
        self._norms = np.array([g.form.norm if g.variables else np.inf for g in moved])

    def __call__(self, x: Array) -> Point | None:
        """The point with its value, if it is feasible and no denominator is zero there."""
        if not np.isfinite(x).all():
            return None
        exact = [to_fmpq(value) for value in x.tolist()]

        def at(polynomial: Polynomial) -> Any:
            return polynomial.form.exact(*[exact[variable] for variable in polynomial.variables])

        try:
            return self._judge(x, at)
        except OverflowError:
            return None

    def _judge(self, x: Array, at: Any) -> Point | None:
        given, problem = self._model.problem, self._problem
        misses = [max(-at(g), 0) for g in given.inequalities] + [
            abs(at(h)) for h in given.equalities
        ]
        missed = np.array([float(miss) for miss in misses])
        # A loose box must not excuse a miss that is large beside the constraint's terms here.
        local = self._terms.magnitudes(np.abs(x) + 1e-4 * self._scaled.table[1])
        violation = float(
            (missed / np.maximum(np.minimum(self._norms, local), 1e-300)).max(initial=0)
        )
        if not violation <= self._tolerance:
            return None
        denominators = [at(ratio.denominator) for ratio in problem.ratios]
        if any(q <= 0 for q in denominators) or any(at(pole) == 0 for pole in self._other_poles):
            return None
        # Next to a zero of a denominator, the slightest miss could change the value at will.
        for ratio, q, norm in zip(problem.ratios, denominators, self._scaled.norms, strict=True):
            if not ratio.floor and (missed / self._norms).max(initial=0) > 1e-8 * float(q) / norm:
                return None
        terms = [at(r.numerator) / q for r, q in zip(problem.ratios, denominators, strict=True)]
        polynomial = sum(map(at, problem.pieces), to_fmpq(problem.constant))
        return Point(math.fsum(map(float, [polynomial, *terms])), violation, x)

    @cached_property
    def _other_poles(self) -> list[Polynomial]:
        denominators = {ratio.denominator for ratio in self._model.problem.ratios}
        return [pole for pole in self._model.poles if pole not in denominators]


class FurtherPoints(Sequence[dict[sp.Expr, float]]):
    """The optimizers other than the first: further atoms, and all images under sign symmetries.

    There can be 2^n images, so each is made when it is asked for.
    """

    def __init__(self, prepared: Prepared, optimizers: Sequence[Array]) -> None:
        self._prepared, self._optimizers = prepared, optimizers

    @cached_property
    def _flips(self) -> list[tuple[int, ...]]:
        scaled, problem = self._prepared.scaled(), self._prepared.problem
        ratios = (part for ratio in problem.ratios for part in ratio[:2])
        # Only a pole's zeros matter, and those are its square's.
        poles = (multiply(pole, pole) for pole in self._prepared.model.poles)
        moved = list(map(scaled.moved, chain(ratios, problem.constraints, poles)))
        moved += split_by_support(map(scaled.moved, problem.pieces))[1]
        return symmetry.generators(symmetry.labels(symmetry.parities(moved), problem.size))

    @cached_property
    def _orbits(self) -> list[tuple[Array, list[list[int]]]]:
        """One point an orbit, with flips that are independent on its nonzero coordinates."""
        shift, scale = self._prepared.scaled().table[:2]
        orbits: list[tuple[Array, list[list[int]]]] = []
        for x in self._optimizers:
            if not any(self._is_image(x, *orbit) for orbit in orbits):
                moves = set(np.flatnonzero(np.abs(x - shift) > SAME_POINT * scale / 2).tolist())
                basis = symmetry.echelon(frozenset(moves.intersection(f)) for f in self._flips)
                orbits.append((x, [sorted(flip) for flip in basis.values()]))
        return orbits

    def _is_image(self, x: Array, other: Array, flips: list[list[int]]) -> bool:
        shift, scale = self._prepared.scaled().table[:2]
        differs = np.abs(x - other) > SAME_POINT * scale
        if (np.abs(x + other - 2 * shift) > SAME_POINT * scale)[differs].any():
            return False
        rows = [*map(frozenset, flips), frozenset(np.flatnonzero(differs).tolist())]
        return len(symmetry.echelon(rows)) == len(flips)

    @cached_property
    def _count(self) -> int:
        return sum(2 ** len(flips) for _, flips in self._orbits) - 1

    def __len__(self) -> int:
        return self._count

    def __bool__(self) -> bool:
        return self._count > 0

    def __iter__(self) -> Iterator[dict[sp.Expr, float]]:
        return (self[index] for index in range(self._count))

    @overload
    def __getitem__(self, index: int) -> dict[sp.Expr, float]: ...

    @overload
    def __getitem__(self, index: slice) -> list[dict[sp.Expr, float]]: ...

    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(1, self._count + 1)[index]
        if isinstance(chosen, range):
            return [self[number - 1] for number in chosen]
        axes = self._prepared.scaled().axes
        orbits = iter(self._orbits)
        x, flips = next(orbits)
        while chosen >= 2 ** len(flips):
            chosen -= 2 ** len(flips)
            x, flips = next(orbits)
        image = x.tolist()
        for bit, flip in enumerate(flips):
            for variable in flip if chosen >> bit & 1 else ():
                image[variable] = float(2 * axes[variable].shift - Fraction(image[variable]))
        return dict(zip(self._prepared.model.symbols, image, strict=True))

    def __repr__(self) -> str:
        count = self._count if self._count < 10**9 else f"about 2**{self._count.bit_length()}"
        return f"<{count} further optimizers>"
