"""Draw the picture of a fit."""

from typing import Any

import numpy as np
import sympy as sp

from sos_rational.errors import import_extra
from sos_rational.fitting.curve import Curve
from sos_rational.sdp.program import Array

SAMPLES = 600
# An axis is logarithmic if this share of the data lies in the lowest twentieth of its range.
CROWDED = 0.45


def draw(curve: Curve) -> Any:
    pyplot, count = import_extra("matplotlib.pyplot", "plot"), len(curve.equations)
    figure, panels = pyplot.subplots(
        2,
        count,
        figsize=(6 * count, 5.5),
        height_ratios=(3, 1),
        squeeze=False,
        layout="constrained",
    )
    for k, (top, bottom) in enumerate(panels.T):
        _draw_equation(curve, k, top, bottom)
    return figure


def _draw_equation(curve: Curve, k: int, top: Any, bottom: Any) -> None:
    equation, residuals = curve.equations[k], curve.residuals[k]
    inputs, observed = curve.inputs(equation), curve.at(equation.lhs)
    has_axis = (
        len(inputs) == 1 and curve.is_explicit(equation) and np.isrealobj(curve.columns[inputs[0]])
    )
    x = curve.columns[inputs[0]] if has_axis else np.arange(curve.count)
    along = curve.along(inputs[0], SAMPLES) if has_axis else x
    line = curve.at(equation.rhs, {inputs[0]: along} if has_axis else None)
    dots = {"marker": "o", "linestyle": "none", "markersize": 4 if curve.count < 500 else 1}
    fitted = {"color": "C1", "label": "fit", "zorder": 3} | (
        {} if has_axis else dots | {"marker": "x"}
    )
    name = sp.sstr(equation.lhs).replace("$", r"\$")

    if np.iscomplexobj(residuals):
        top.plot(observed.real, -observed.imag, label="data", **dots)
        top.plot(line.real, -line.imag, **fitted)
        top.set(xlabel=f"Re {name}", ylabel=f"-Im {name}")
        top.set_aspect("equal", adjustable="datalim")
        bottom.plot(x, residuals.real, label="real", color="C2", **dots)
        bottom.plot(x, residuals.imag, label="imaginary", color="C4", **dots | {"marker": "s"})
        bottom.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    else:
        top.errorbar(x, observed, curve.sigmas[k], label="data", elinewidth=0.7, **dots)
        top.plot(along, _within_sight(line, observed), **fitted)
        top.set(ylabel=name)
        top.sharex(bottom)
        top.tick_params(labelbottom=False)
        bottom.plot(x, residuals, **dots)
    top.legend()
    bottom.axhline(0, color="black", linewidth=0.7)
    bottom.set(xlabel=str(inputs[0]).replace("$", r"\$") if has_axis else "row", ylabel="residual")
    if x.min() > 0 and np.mean(x < x.min() + np.ptp(x) / 20) > CROWDED:
        bottom.set_xscale("log")


def _within_sight(line: Array, observed: Array) -> Array:
    """Break a curve off where a pole takes it far beyond the data."""
    middle, reach = (observed.max() + observed.min()) / 2, np.ptp(observed) or np.inf
    return np.where(np.abs(line - middle) <= 1.5 * reach, line, np.nan)
