"""The certificate that users see."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from sos_rational.errors import CertificateError


@dataclass(frozen=True, eq=False)
class GramBlock:
    """The term ``multiplier * basis' gram basis``.

    Attributes
    ----------
    multiplier : sympy.Expr
        1, or a polynomial that is nonnegative on the feasible set.
    basis : tuple of sympy.Expr
        Polynomials in the user's variables.
    gram : numpy.ndarray
        A positive semidefinite matrix.
    """

    multiplier: sp.Expr
    basis: tuple[sp.Expr, ...]
    gram: NDArray[np.float64]

    @property
    def expression(self) -> sp.Expr:
        """The term, unexpanded."""
        rows = (
            sp.Add(*(c * b for c, b in zip(row, self.basis, strict=True)))
            for row in self.gram.tolist()
        )
        return self.multiplier * sp.Add(*(b * row for b, row in zip(self.basis, rows, strict=True)))


@dataclass(frozen=True, eq=False)
class Identity:
    """The proof that one ratio is at least `h` on the feasible set.

    Attributes
    ----------
    numerator, denominator : sympy.Expr
        The ratio, with a nonnegative denominator. A polynomial part has denominator 1.
    h : sympy.Expr
        Its lower bound: a polynomial, on an unbounded set perhaps over a positive weight.
    blocks : tuple of GramBlock
        The nonnegative terms.
    equalities : tuple of (sympy.Expr, sympy.Expr)
        Each equality constraint's polynomial with its multiplier.
    """

    numerator: sp.Expr
    denominator: sp.Expr
    h: sp.Expr
    blocks: tuple[GramBlock, ...] = ()
    equalities: tuple[tuple[sp.Expr, sp.Expr], ...] = ()

    @property
    def equation(self) -> sp.Eq:
        """``numerator - h denominator`` as the sum of the blocks and equalities, up to rounding."""
        terms = [block.expression for block in self.blocks] + [e * m for e, m in self.equalities]
        return sp.Eq(self.numerator - self.h * self.denominator, sp.Add(*terms), evaluate=False)


class Context(Protocol):
    """The problem that a certificate is about."""

    @property
    def sign(self) -> int:
        """1 for a minimum and -1 for a maximum."""

    def prove(self, identities: Sequence[Identity]) -> Fraction: ...

    def allowance(self, bound: float) -> float: ...


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The identities behind a bound.

    Their ratios add up to the objective and their `h` to the bound, up to rounding. For a
    maximum, they are those of the negated objective and bound.

    Attributes
    ----------
    bound : float
        The bound that is claimed.
    identities : tuple of Identity
        One for each ratio, and one for each share of the polynomial part.
    """

    bound: float
    identities: tuple[Identity, ...]
    _context: Context = field(kw_only=True)

    def verify(self) -> Fraction:
        """Prove a bound in exact arithmetic.

        The proof covers the identities, the denominators' signs and the box around the feasible
        set. A float of the input counts as the decimal of up to 15 digits that rounds to it, or as
        its binary value if there is none.

        Returns
        -------
        fractions.Fraction
            A bound that no feasible point beats. It is within 1e-5 relative of `bound`, or better.

        Raises
        ------
        CertificateError
            If no such proof is found. The message gives the reason.
        """
        sign = self._context.sign
        proved = self._context.prove(self.identities)
        if not proved >= sign * self.bound - self._context.allowance(float(proved)):
            raise CertificateError(
                f"The identities prove only the bound {float(sign * proved):.10g}, not the "
                f"{self.bound:.10g} that is claimed: their residual is too large."
            )
        return sign * proved

    def __repr__(self) -> str:
        blocks = sum(len(identity.blocks) for identity in self.identities)
        count = len(self.identities)
        return f"Certificate(bound={self.bound:.10g}, {count} identities, {blocks} Gram blocks)"
