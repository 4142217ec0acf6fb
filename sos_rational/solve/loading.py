"""Load a certificate from a file."""

import math
import os
from dataclasses import dataclass

import sympy as sp

from sos_rational.checker.proof import Proof
from sos_rational.solve.certificate import Certificate, Identity, nearest_float
from sos_rational.solve.leaf import identities_in


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a proof that `Certificate.save` wrote. No code in the file is run.

    The file is not believed: read its `statement`, and call `verify`.

    Raises
    ------
    CertificateError
        If the file is missing, damaged, of a newer version, or past a limit.
    """
    proof = Proof.load(path)
    bound = proof.statement.sign * math.inf if proof.bound is None else nearest_float(proof.bound)
    return Certificate(bound, _source=_Saved(proof))


@dataclass(frozen=True, eq=False)
class _Saved:
    """The source of a certificate that was read from a file."""

    saved: Proof

    def statement(self) -> str:
        return "\n\n".join(self.saved.problems())

    def proof(self) -> Proof:
        return self.saved

    def allowance(self, bound: float) -> float:
        return 0.0

    def identities(self) -> tuple[Identity, ...]:
        return identities_in(self.saved, list(map(sp.Symbol, self.saved.statement.names)))
