"""Translate the options of `solve` from PICOS' names to those of the solvers here."""

import math
import time
from typing import Any

import picos
from picos.modeling.strategy import NoStrategyFound, Strategy
from picos.solvers.solver import UnsupportedOptionError

from sos_rational.errors import SolverError, warn
from sos_rational.sdp import solvers
from sos_rational.sdp.machine import available_threads
from sos_rational.sdp.program import Settings
from sos_rational.sdp.verdict import Accuracy
from sos_rational.solve.limits import Options

TOLERANCE = 1e-10
_NO_MOSEK = {"penalty_mosek": 1e9, "penalty_mskfsn": 1e9}
_FEASIBILITY = "abs_prim_fsb_tol", "rel_prim_fsb_tol", "abs_dual_fsb_tol", "rel_dual_fsb_tol"
_GAP = "rel_ipm_opt_tol", "abs_ipm_opt_tol"
_FOLLOWED = {*_FEASIBILITY, *_GAP, "timelimit", "max_iterations", "verbosity", "strict_options"}
_FOLLOWED |= {"primals", "duals", "apply_solution", "license_warnings"}
_ITERATION_OPTIONS = {"block": "max_iterations", "clarabel": "max_iter", "scs": "max_iters"}


class Request:
    """The options of a solve.

    `solver` is "picos" for any of its solvers, and None if unnamed.
    """

    def __init__(self, problem: picos.Problem, extra: dict[str, Any]) -> None:
        self.start, extra = time.monotonic(), dict(extra)
        named = extra.get("solver", problem.options.solver)
        self.solver = name = named.lower() if isinstance(named, str) else named
        if extra.get("ad_hoc_solver", problem.options.ad_hoc_solver):
            self.solver, name = "picos", None
        elif name is not None and name in picos.solvers.all_solvers():
            self.solver = "picos"
            if name in ("mosek", "mskfsn"):
                solvers.require_mosek()
            elif name not in picos.available_solvers():
                raise solvers.UnknownSolverError(
                    f"The solver {named!r} is not installed. Leave out solver= to use the "
                    "built-in one."
                )
        else:
            solvers.resolve(name)
            name = None
        if named is not None or "solver" in extra:
            extra["solver"] = name
        self.options = problem.options.self_or_updated(**extra)
        self.given, self._is_verbose = self.options.nondefaults, self.options.verbosity > 0
        limit = self.options.timelimit
        self.deadline = math.inf if limit is None else self.start + limit

    def _tolerance(self, names: tuple[str, ...]) -> float | None:
        return min(filter(None, map(self.given.get, names)), default=None)

    @property
    def accuracy(self) -> Accuracy:
        feasibility, gap = self._tolerance(_FEASIBILITY), self.given.get("rel_ipm_opt_tol")
        return Accuracy(
            feasibility=feasibility or Accuracy.feasibility,
            gap=gap or Accuracy.gap,
            abs_gap=self.given.get("abs_ipm_opt_tol") or Accuracy.abs_gap,
        )

    def settings(self) -> Settings:
        """Return the settings for a program that any solver here takes."""
        name, options = self.solver or "block", self.given
        if name != "picos":
            options, limit = {}, self.options.max_iterations
            if limit is not None and name in _ITERATION_OPTIONS:
                options[_ITERATION_OPTIONS[name]] = limit
            followed = _FOLLOWED if name in _ITERATION_OPTIONS else _FOLLOWED - {"max_iterations"}
            for option in sorted(set(self.given) - followed):
                self._unsupported(f"The solver {name!r} does not take the option {option!r}.")
        # The solver aims beyond what is asked, which leaves room for the scaling.
        asked = self._tolerance(_FEASIBILITY + _GAP)
        return Settings(
            name,
            options,
            tolerance=asked / 100 if asked else TOLERANCE,
            deadline=self.deadline,
            threads=available_threads(),
            progress=self._progress,
        )

    def _unsupported(self, message: str) -> None:
        message += " Name the solver that it is meant for, as in solver='cvxopt'."
        if self.options.strict_options:
            raise UnsupportedOptionError(message)
        warn(message)

    def _progress(self, iteration: int, error: float) -> None:
        self.say(f"iteration {iteration:2d}  error {error:.1e}")

    def say(self, line: str) -> None:
        if self._is_verbose:
            print(line)  # noqa: T201  (PICOS logs to standard output)

    def for_bounds(self, settings: Settings) -> Options:
        """Return the same options for the relaxation of a fixed sum of ratios."""
        return Options(
            settings.solver,
            settings.options,
            tol=min(self.given.get("rel_ipm_opt_tol") or Options.tol, 0.5),
            abs_tol=self.given.get("abs_ipm_opt_tol"),
            threads=settings.threads,
            verbose=self.options.verbosity > 0 or None,
            deadline=self.deadline,
        )

    def for_picos(self, problem: picos.Problem) -> dict[str, Any]:
        """Return the options for a program that only PICOS takes, with a solver chosen."""
        if self.solver == "picos":
            return self.given
        if self.solver is not None:
            raise SolverError(
                f"The solver {self.solver!r} takes only SOS, rational and linear constraints "
                "with a linear objective here. Leave out solver=, and PICOS chooses one."
            )
        try:
            # PICOS prefers MOSEK even without a licence.
            name = Strategy.from_problem(problem, **self.given | _NO_MOSEK).solver.name
        except NoStrategyFound as error:
            raise picos.SolutionFailure(1, "No solution strategy found.") from error
        if name in ("mosek", "mskfsn"):
            raise SolverError(
                "Of the installed solvers only MOSEK takes this program, and it is never chosen "
                "unasked. Pass solver='mosek' if you have a licence."
            )
        return self.given | {"solver": name}
