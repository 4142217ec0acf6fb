"""A program's Newton system, with the products that `directions.py` needs."""

from types import ModuleType
from typing import Any

import numpy as np

from sos_rational.sdp.block import directions
from sos_rational.sdp.block.cones import BaseCones
from sos_rational.sdp.block.schur import Schur
from sos_rational.sdp.program import Array, Program, for_products
from sos_rational.sdp.threads import Workers


class System:
    """The cones, the factored Schur matrix and the links of a program."""

    def __init__(self, program: Program, engine: ModuleType, workers: Workers) -> None:
        self.program, self.cost, self.rhs = program, program.cost, program.rhs
        self.cones: BaseCones = engine.Cones(program, workers)
        self.schur = Schur(program, self.cones, engine, workers)
        self.links, self.links_transposed = for_products(program.links)
        self.correction, self.least = self.cones.correction, self.cones.least

    def adjoint(self, scaled: Array) -> Array:
        """Return B'z for the scaled form of z."""
        return self.cones.unscale(scaled)[1]

    def attempt(self, residual: Array, sizes: Array) -> tuple[Array, Array]:
        """Solve by the factors alone. Return y, m and the scaled B y joined, and their effect.

        The residual and the effect join both equations' sides, each times its size.
        """
        sides, count = residual / sizes, len(self.cost)
        y, m = self.schur.solve(sides[:count], sides[count:])
        s = self.cones.scale(y)
        effect = self.adjoint(s) - self.links_transposed @ m, self.links @ y
        return np.concatenate([y, m, s]), np.concatenate(effect) * sizes

    def for_directions(self) -> tuple[Any, Any]:
        """Return the module with the functions of `directions.py`, and their first argument."""
        return directions, self
