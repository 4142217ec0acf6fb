"""The search with other processes."""

import os
import pickle
import sys
import threading
import time
from fractions import Fraction

import pytest
from support import assert_proved, points_in_square

from sos_rational import maximize
from sos_rational.tree import engine as branching
from sos_rational.tree import workers as workers

SHARED = {"engine": "tree", "threads": 2}


@pytest.fixture
def answers(monkeypatch, tmp_path):
    """Has a worker ready, which has printed as it started, and lists what it answers."""
    noise = "import sys\nprint('Welcome\\nhere', end='', flush=True)\nprint('Hi', file=sys.stderr)"
    (tmp_path / "sitecustomize.py").write_text(noise)
    monkeypatch.syspath_prepend(tmp_path)
    workers._dismiss()
    worker, ask, found = workers._Worker(), workers._Worker.ask, []
    while not worker.is_ready:
        assert worker.process.poll() is None
        time.sleep(0.05)
    workers._idle.append(worker)
    monkeypatch.setattr(workers._Worker, "ask", lambda *args: found.append(ask(*args)) or found[-1])
    yield found
    workers._dismiss()


def test_shared_search_has_a_proof_and_leaves_no_thread(answers):
    before = threading.active_count()
    result = maximize(*points_in_square(6), **SHARED)
    assert_proved(pickle.loads(pickle.dumps(result)), 13 / 36, sign=-1)
    assert answers and all(answers)
    assert threading.active_count() == before


def test_nodes_of_a_worker_that_dies_are_explored_here(answers, monkeypatch):
    ask = workers._Worker.ask

    def fatal(worker, job):
        if len(answers) == 2:
            worker.process.kill()
        return ask(worker, job)

    monkeypatch.setattr(workers._Worker, "ask", fatal)
    assert_proved(maximize(*points_in_square(6), **SHARED), 13 / 36, sign=-1)
    assert None in answers


def test_interrupt_with_jobs_on_their_way_leaves_a_proved_bound(answers, monkeypatch):
    collect = workers.Team.collect

    def interrupted(team, **options):
        if len(answers) > 2:
            raise KeyboardInterrupt
        return collect(team, **options)

    monkeypatch.setattr(workers.Team, "collect", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        maximize(*points_in_square(6), **SHARED)
    result = caught.value.result
    assert result.certificate.verify() == Fraction(result.bound) > Fraction(13, 36)


def test_max_nodes_holds_with_workers(answers):
    assert maximize(*points_in_square(7), max_nodes=400, **SHARED).nodes == 400
    assert answers


def test_search_goes_on_alone_where_no_process_can_start(monkeypatch):
    workers._dismiss()
    monkeypatch.setattr(branching, "WORKER_SECONDS", 0)
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert_proved(maximize(*points_in_square(5), **SHARED), 0.5, sign=-1)
