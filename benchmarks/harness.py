"""Timing, peak memory, and runs in a process of their own. For Linux."""

import importlib
import multiprocessing
import os
import resource
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from unittest import mock

import sos_rational
from sos_rational import problems
from sos_rational.moment import bound
from sos_rational.warming import compile_kernels


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def fastest(function, *args):
    """Like `timed`, with the best of five runs where one takes under a second."""
    runs = [timed(function, *args)]
    while runs[0][0] < 1 and len(runs) < 5:
        runs.append(timed(function, *args))
    return min(runs, key=lambda run: run[0])


def timed_with_solver(function, *args):
    """The seconds, those of them that went to the relaxation's own solves, and the result."""
    inside, solve = [], bound.solve

    def watched(program, settings):
        seconds, solution = timed(solve, program, settings)
        inside.append(seconds)
        return solution

    def own_bound(plan, settings):
        with mock.patch.object(bound, "solve", watched):
            return bound.bound(plan, settings)

    with mock.patch("sos_rational.solve.hierarchy.bound", own_bound):
        seconds, result = timed(function, *args)
    return seconds, sum(inside), result


class StopAtPlan(Exception):
    pass


def plan_of(case):
    """The plan that the front door builds, caught on its way to the solver."""
    stopping = mock.patch("sos_rational.solve.hierarchy.bound", side_effect=StopAtPlan)
    with stopping as solve, suppress(StopAtPlan):
        case.solve()
    return solve.call_args.args[0]


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def warm_up():
    """Import everything and load the compiled kernels."""
    compile_kernels()
    for module in ("networkx.algorithms.approximation", "sos_rational.fitting.fit"):
        importlib.import_module(module)
    sos_rational.minimize(*problems.three_ratios(), order=2)


def _child(pipe, function, args, memory):
    if memory:
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        # Solvers that run out of memory say so at length.
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    answer = function(*args)
    for stage in answer if isinstance(answer, Iterator) else [answer]:
        pipe.send(stage)


def apart(function, *args, seconds=None, memory=None, is_warm=False):
    """The function's result from a fresh process, or None if that dies or takes too long.

    Of a generator, it is the last item that came in time. A warm process is forked from one that
    has the imports and the kernels.
    """
    context = multiprocessing.get_context("forkserver" if is_warm else "spawn")
    if is_warm:
        # The fork server does not inherit sys.path.
        paths = [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)]
        if paths[1] not in (paths[0] or ""):
            os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        context.set_forkserver_preload(["warm"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, function, args, memory))
    process.start()
    theirs.close()
    answer = None
    try:
        with suppress(EOFError):
            while ours.poll(seconds):
                answer = ours.recv()
        return answer
    finally:
        process.kill()
        process.join()


def print_row(*cells, header=False):
    """A row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")
