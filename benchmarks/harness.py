"""Timing, peak memory, and runs in a process of their own. For Linux."""

import multiprocessing
import os
import resource
import time
from pathlib import Path

import sos_rational
from sos_rational import problems
from sos_rational.sdp.block import engine


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def warm_up():
    """Import everything and load the compiled kernels."""
    engine.PLAIN_FLOPS = 0
    for order in (2, 3):
        sos_rational.minimize(*problems.three_ratios(), order=order)


def _child(pipe, function, args, memory):
    if memory:
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        # Solvers that run out of memory say so at length.
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    pipe.send(function(*args))


def apart(function, *args, seconds=None, memory=None):
    """The function's result from a fresh process, or None if that dies or takes too long."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, function, args, memory))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def print_row(*cells, header=False):
    """A row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")
