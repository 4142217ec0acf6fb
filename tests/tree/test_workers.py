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
from sos_rational.tree import workers as helpers

SHARED = {"engine": "tree", "threads": 2}


@pytest.fixture
def answers(monkeypatch, tmp_path):
    """Has a helper ready, which has printed as it started, and lists what it answers."""
    noise = "import sys\nprint('Welcome\\nhere', end='', flush=True)\nprint('Hi', file=sys.stderr)"
    (tmp_path / "sitecustomize.py").write_text(noise)
    monkeypatch.syspath_prepend(tmp_path)
    helpers._dismiss()
    helper, ask, found = helpers._Helper(), helpers._Helper.ask, []
    while not helper.is_ready:
        assert helper.process.poll() is None
        time.sleep(0.05)
    helpers._idle.append(helper)
    monkeypatch.setattr(helpers._Helper, "ask", lambda *own: found.append(ask(*own)) or found[-1])
    yield found
    helpers._dismiss()


def test_shared_search_has_a_proof_and_leaves_no_thread(answers):
    before = threading.active_count()
    result = maximize(*points_in_square(6), **SHARED)
    assert_proved(pickle.loads(pickle.dumps(result)), 13 / 36, sign=-1)
    assert answers and all(answers)
    assert threading.active_count() == before


def test_regions_of_a_helper_that_dies_are_explored_here(answers, monkeypatch):
    ask = helpers._Helper.ask

    def fatal(helper, job):
        if len(answers) == 2:
            helper.process.kill()
        return ask(helper, job)

    monkeypatch.setattr(helpers._Helper, "ask", fatal)
    assert_proved(maximize(*points_in_square(6), **SHARED), 13 / 36, sign=-1)
    assert None in answers


def test_interrupt_with_jobs_on_their_way_leaves_a_proved_bound(answers, monkeypatch):
    collect = helpers.Team.collect

    def interrupted(team, **options):
        if len(answers) > 2:
            raise KeyboardInterrupt
        return collect(team, **options)

    monkeypatch.setattr(helpers.Team, "collect", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        maximize(*points_in_square(6), **SHARED)
    result = caught.value.result
    assert result.certificate.verify() == Fraction(result.bound) > Fraction(13, 36)


def test_max_nodes_holds_with_helpers(answers):
    assert maximize(*points_in_square(7), max_nodes=400, **SHARED).nodes == 400
    assert answers


def test_search_goes_on_alone_where_no_process_can_start(monkeypatch):
    helpers._dismiss()
    monkeypatch.setattr(branching, "WORKER_SECONDS", 0)
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert_proved(maximize(*points_in_square(5), **SHARED), 0.5, sign=-1)
