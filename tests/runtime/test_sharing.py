"""How work shares the cores."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import threadpoolctl

import fieldfit as ff
from fieldfit._support.executors import concurrently, side_by_side
from fieldfit._support.threads import all_blas_threads, current_threads, one_blas_thread, running
from fieldfit.models.covariance import Covariance


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {one["num_threads"] for one in found if one["user_api"] == "blas"}


def test_blas_has_one_thread_during_a_call_and_its_own_number_afterwards():
    with running(1):  # which loads every BLAS
        pass
    with threadpoolctl.threadpool_limits(3, "blas"):
        with running(2):
            assert blas_threads() == {1}
            with all_blas_threads():
                assert blas_threads() == {2}
            with one_blas_thread(), all_blas_threads():
                assert blas_threads() == {1}
        assert blas_threads() == {3}
        with pytest.raises(ff.InputError):
            ff.fit([np.nan] * 9)
        assert blas_threads() == {3}


def test_blas_never_gets_more_threads_than_the_caller_allowed():
    with running(1):
        pass
    with threadpoolctl.threadpool_limits(1, "blas"), running(2), all_blas_threads():
        assert blas_threads() == {1}


_FORKING = """
import os, threading, threadpoolctl, scipy.linalg
from fieldfit._support.threads import running
setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(2, "blas"))
setter.start(), setter.join()  # a thread that lives would keep its control of the limit
both = threading.Barrier(2)
def hold():
    with running():
        both.wait(), both.wait()
threading.Thread(target=hold).start()
both.wait()
if not os.fork():
    with running():
        pass
    os._exit(min(one["num_threads"] for one in threadpoolctl.threadpool_info()))
both.wait()
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_child_gets_its_blas_back_though_another_thread_held_it_at_the_fork():
    done = subprocess.run([sys.executable, "-c", _FORKING], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"2"]


def test_tasks_run_side_by_side_with_one_thread_each_and_keep_their_order():
    both = threading.Barrier(2, timeout=60)

    def task(number):
        both.wait()
        return number, current_threads()

    with running(2):
        assert side_by_side(task, range(6)) == [(number, 1) for number in range(6)]


_OUTLIVING = """
import threading
from fieldfit._support.executors import side_by_side
from fieldfit._support.threads import running

def work():
    threading.main_thread().join()
    with running(2):
        print(*side_by_side(abs, [-1, -2]))

threading.Thread(target=work).start()
"""


def test_tasks_are_done_on_a_thread_that_outlives_the_main_one():
    done = subprocess.run([sys.executable, "-c", _OUTLIVING], capture_output=True, check=True)
    assert done.stdout.split() == [b"1", b"2"], done.stderr


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_the_first_failure_among_them_is_raised(threads):
    def task(number):
        if number >= 3:
            raise ValueError(f"task {number}")

    with running(threads):
        with pytest.raises(ValueError, match="task 3"):
            side_by_side(task, range(40))
        assert side_by_side(abs, [-1, -2]) == [1, 2]


def test_a_task_may_ask_for_threads_and_start_tasks_of_its_own():
    def task(number):
        with running(2):
            return side_by_side(abs, [-number, -3])

    with running(2):
        assert side_by_side(task, [1, 2]) == [[1, 3], [2, 3]]


def test_an_interrupt_stops_the_loops_of_the_other_tasks():
    has_begun, ended = threading.Event(), []

    def interrupted():
        assert has_begun.wait(60)
        raise KeyboardInterrupt

    def long():
        has_begun.set()
        places = np.random.default_rng(0).random((2000, 2))
        signal = Covariance.signal(ff.Matern(0.5, 1, 1, 0)).compiled()
        for _ in range(2000):
            signal.product(places, places, np.ones((1, len(places))))
        ended.append(True)

    with running(2), pytest.raises(KeyboardInterrupt):
        concurrently(interrupted, long)
    assert not ended
