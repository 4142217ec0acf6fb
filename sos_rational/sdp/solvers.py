"""Know which solvers there are, and whether a named one can run."""

import importlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from sos_rational.errors import ModelError, SolverError, import_extra

_USE_DEFAULT = "Leave out solver= to use the built-in block solver, which needs no licence."
_BLOCK_OPTIONS: dict[str, Any] = {"max_iterations": Integral, "tolerance": Real}


class UnknownSolverError(SolverError, ValueError):
    """No such solver is installed.

    Users of PICOS catch that as a `ValueError`.
    """


def resolve(solver: object, options: Any = None) -> str:
    """Return the solver's name in lower case, once it and its options are known to be usable."""
    if not isinstance(solver, str | None):
        raise ModelError(f"solver must be a name such as 'clarabel' or None, not {solver!r}.")
    if not isinstance(options, Mapping | None):
        raise ModelError(f"solver_options must be a dict, not {options!r}.")
    name = "block" if solver is None else solver.lower()
    if name == "block":
        for key, value in (options or {}).items():
            if not (isinstance(value, _BLOCK_OPTIONS.get(key, ())) and value > 0):
                raise ModelError(
                    f"solver_options has {key!r}: {value!r}. The block solver takes a positive "
                    "whole max_iterations and a positive tolerance."
                )
    elif name == "mosek":
        require_mosek()
    elif name not in (known := cvxpy_solvers()):
        raise UnknownSolverError(
            f"{solver!r} is not an installed semidefinite solver. Those here are: block, "
            f"{', '.join(known)}. {_USE_DEFAULT}"
        )
    return name


def cvxpy_solvers() -> list[str]:
    defines = importlib.import_module("cvxpy.reductions.solvers.defines")
    return [
        name.lower()
        for name in defines.INSTALLED_CONIC_SOLVERS
        if any(
            "PSD" in cone.__name__ for cone in defines.SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS
        )
    ]


def require_mosek() -> None:
    """Raise unless MOSEK has a licence. PICOS and cvxpy list it as soon as it imports."""
    mosek = import_extra("mosek", "mosek", SolverError)
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        raise SolverError(
            f"MOSEK is installed but has no valid licence ({error.errno}). {_USE_DEFAULT}"
        ) from error
