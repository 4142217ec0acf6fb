"""The answer to a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from sos_rational.errors import ModelError
from sos_rational.fitting import picture
from sos_rational.fitting.curve import Curve
from sos_rational.solve import display
from sos_rational.solve.result import Result

_HEADER = "parameter", "value", "standard error", "note"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """A `Result` whose `value` is the loss at the best parameters. Get it from `fit`.

    Its `message` also says if a parameter is on a bound or is not determined by the data, and if
    the fitted curve has a pole inside the data's range. With a list of equations, `residuals` and
    `predict` have one row an equation.
    """

    _curve: Curve | None = field(default=None)
    _covariance: Any = None
    _is_listed: bool = False
    _notes: dict[sp.Expr, str] = field(default_factory=dict)

    @property
    def _fitted(self) -> Curve:
        if self._curve is None:
            raise ModelError(f"No parameters were found. {self.message}")
        return self._curve

    @property
    def parameters(self) -> dict[sp.Expr, float]:
        """Return the best parameters, in the order of their names."""
        return dict(self._fitted.parameters)

    @property
    def residuals(self) -> NDArray[Any]:
        """Return each row's observed value less the model's, without weights."""
        return self._shaped(self._fitted.residuals)

    @property
    def covariance(self) -> NDArray[np.float64]:
        """Return the parameters' covariance in the order of `parameters`, as `curve_fit` gives it.

        It rests on the model's slopes at the best fit and on the scatter of the residuals. It is
        zero for a parameter that is fixed, follows any equalities, and is infinite for one that
        the data do not determine. Where it has no meaning, as with another loss than "squares", it
        is NaN, and `message` says why.
        """
        size = len(self.parameters)
        return np.array(self._covariance).reshape(size, size)

    @property
    def standard_errors(self) -> dict[sp.Expr, float]:
        """Return the square roots of the covariance's diagonal."""
        return dict(zip(self.parameters, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def predict(self, data: Any) -> NDArray[Any]:
        """Evaluate the fitted model on a table that has its input columns."""
        return self._shaped(self._fitted.predict(data))

    def plot(self) -> Any:
        """Draw the data, the curve and the residuals. Returns a matplotlib Figure.

        Complex data get a Nyquist plot.
        """
        return picture.draw(self._fitted)

    def _shaped(self, rows: list[Any]) -> NDArray[Any]:
        return np.array(rows if self._is_listed else rows[0])

    def _fields(self) -> list[tuple[str, str]]:
        return [(name, text) for name, text in super()._fields() if name not in ("point", "order")]

    def _rows(self) -> list[list[str]]:
        errors = self.standard_errors if self._curve else {}
        return [
            [
                str(p),
                f"{self.parameters[p]:.7g}",
                "-" if np.isnan(error) else f"{error:.3g}",
                self._notes.get(p, ""),
            ]
            for p, error in errors.items()
        ]

    def __repr__(self) -> str:
        table = [display.table_text(_HEADER, rows)] if (rows := self._rows()) else []
        return "\n\n".join([*table, super().__repr__()])

    def _repr_html_(self) -> str:
        return display.table_html(_HEADER, self._rows()) + display.fields_html(self._fields())
