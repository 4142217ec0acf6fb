"""Solve many problems at once, on any executor."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, as_completed
from typing import Any

from sos_rational.errors import ModelError
from sos_rational.optimize import solve
from sos_rational.options import choice
from sos_rational.showing import shorten
from sos_rational.solve.progress import progress_bar
from sos_rational.solve.result import Result


def solve_many(
    problems: Iterable[tuple[Any, Any]],
    *,
    sense: str = "min",
    executor: Executor | None = None,
    **options: Any,
) -> list[Result | Exception]:
    """Solve many problems, in this process or on an executor.

    Parameters
    ----------
    problems : iterable of (objective, constraints)
    sense : {"min", "max"}
    executor : concurrent.futures.Executor, optional
        For example a process pool, or Dask's ``Client.get_executor()``. It is left running. Each
        solve on it uses one thread, unless `threads` says otherwise.
    **options
        Those of `minimize`, for each problem. `verbose` controls the one progress bar.

    Returns
    -------
    list
        The results in the problems' order. A problem that failed has its exception in its place.

    Examples
    --------
    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> results = solve_many((x / (a + x**2), [x**2 <= 9]) for a in (1, 4))
    >>> [round(result.value, 5) for result in results]
    [-0.5, -0.25]
    """
    verbose = options.get("verbose")
    choice("verbose", verbose, (None, False, True))
    if not isinstance(executor, Executor | None):
        raise ModelError(
            f"executor is {shorten(executor)}. Pass a concurrent.futures.Executor, such as "
            "client.get_executor() for Dask."
        )
    options |= {"sense": sense, "verbose": False}
    if executor is not None and options.get("threads") is None:
        options["threads"] = 1
    # Options that are wrong for every problem fail now, and not once for each.
    solve(0, (), **{k: v for k, v in options.items() if k not in ("pivot", "cliques", "start")})

    listed = list(problems)
    results: dict[int, Result | Exception] = {}
    bar = progress_bar(verbose, total=len(listed), unit="problem")
    try:
        for index, outcome in _outcomes(listed, executor, options):
            results[index] = outcome
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()
    return [results[index] for index in range(len(listed))]


def _outcomes(
    problems: list[Any], executor: Executor | None, options: dict[str, Any]
) -> Iterator[tuple[int, Result | Exception]]:
    if executor is None:
        yield from enumerate(_solve(problem, options) for problem in problems)
        return
    futures: dict[Future[Result | Exception], int] = {}
    try:
        for index, problem in enumerate(problems):
            try:
                futures[executor.submit(_solve, _portable(problem), options)] = index
            except (
                Exception
            ) as error:  # A broken pool must not cost the results that it did return.
                yield index, error
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], error
    finally:
        for future in futures:
            future.cancel()


def _portable(problem: Any) -> Any:
    """Return a problem with its generators made into lists, since generators do not pickle."""
    if not isinstance(problem, tuple | list):
        return problem
    return tuple(list(part) if isinstance(part, Iterator) else part for part in problem)


def _solve(problem: Any, options: dict[str, Any]) -> Result | Exception:
    try:
        if not (isinstance(problem, tuple | list) and len(problem) == 2):
            raise ModelError(
                f"A problem must be a pair (objective, constraints), not {shorten(problem)}."
            )
        return solve(*problem, **options)
    except Exception as error:
        return error
