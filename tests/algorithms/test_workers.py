"""Searches on other threads and processes, including ones that die."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, wait

import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import problems
from symreach.algorithms import workers as pools
from symreach.common.budget import Deadline

pytestmark = pytest.mark.slow

PROBLEM = problems.henon()


def bounds(**options):
    tube = PROBLEM.system().reach(PROBLEM.initial, PROBLEM.steps, time_limit=None, **options)
    assert tube.converged
    return np.array([*tube.bounds(), tube.gap])


class Monitored:
    """Passes tasks on, and has the worker that takes the second one die."""

    def __init__(self, executor, fatal):
        self.executor, self.fatal, self.futures = executor, fatal, []

    def submit(self, function, *args):
        doomed = self.fatal and len(self.futures) == 1
        if doomed:  # alone, so that just one task fails however the processes are scheduled
            wait(self.futures)
        self.futures.append(
            self.executor.submit(os._exit, 1) if doomed else self.executor.submit(function, *args)
        )
        if doomed:
            wait(self.futures)
        return self.futures[-1]

    @property
    def failures(self):
        return sum(future.exception() is not None for future in self.futures)


@pytest.mark.parametrize("fatal", [False, True])
def test_a_process_pool_gives_the_same_tube(fatal):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        executor = Monitored(pool, fatal)
        assert (bounds(executor=executor) == bounds()).all()
        assert len(executor.futures) > 1 and executor.failures == fatal


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=50,
        **options,
    )


SCHEDULER = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.mark.parametrize("loss", ["worker", "client", "cluster"])
def test_the_work_is_done_here_once_dask_has_nobody_to_do_it(loss, monkeypatch):
    expected, losses = bounds(), []
    with (
        local_cluster(1, processes=False, protocol="tcp", scheduler_kwargs=SCHEDULER) as cluster,
        Client(cluster) as client,
    ):
        lose = {
            "worker": lambda: cluster.sync(cluster.workers[0].close),
            "client": client.close,
            "cluster": cluster.close,
        }[loss]
        submit = client.submit

        def submit_and_lose(*args, **options):
            """The first task waits for a worker that does not exist, so the loss finds it open."""
            if losses:
                return submit(*args, **options)
            future = submit(*args, resources={"absent": 1}, **options)
            losses.append(lose())
            return future

        monkeypatch.setattr(client, "submit", submit_and_lose)
        assert (bounds(executor=client) == expected).all() and losses
        assert (bounds(executor=client) == expected).all()  # lost from the start


def test_a_dask_cluster_gives_the_same_tube_even_when_a_worker_dies(monkeypatch):
    monkeypatch.setattr(pools, "SCHEDULER_WAIT", None)
    with (
        local_cluster(2, scheduler_kwargs=SCHEDULER | {"allowed_failures": 0}) as cluster,
        Client(cluster) as client,
    ):
        assert (bounds(executor=client) == bounds()).all()
        executor = Monitored(client.get_executor(pure=False), fatal=True)
        assert (bounds(executor=executor) == bounds()).all()
        assert executor.failures == 1 < len(executor.futures) - 1


def test_workers_serve_a_script_with_no_main_guard_and_its_own_function(tmp_path):
    script = """
import numpy as np, sympy as sp, symreach as sr, multiprocessing
x, y, z = sp.symbols("x y z")
wave = sp.Function("wave")
sr.register_function(wave, value=lambda t: np.sin(t), derivative=sp.cos)
system = sr.System({x: 1 - 1.4 * x**2 + y, y: 0.3 * wave(x), z: z / 2})
start = {x: (-0.5, 0.5), y: (-0.1, 0.1), z: (0, 1)}
one, two = (np.array(system.reach(start, 9, workers=n, time_limit=None).bounds()) for n in (1, 2))
print((one == two).all(), len(multiprocessing.active_children()))
from symreach.algorithms.workers import _processes
print((one == system.reach(start, 9, executor=_processes(2), time_limit=None).bounds()).all())
print(len(multiprocessing.active_children()))
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "is compiling" not in line]
    assert (done.stdout, complaints) == ("True 0\nTrue\n2\n", [])


def test_threads_keep_blas_to_one_thread_each_and_then_restore_it():
    def threads_of_blas(*_):
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2):
        with pools.WorkerPool(2, None, Deadline(None)) as pool:
            assert list(pool.run(threads_of_blas, [0, 1])) == [{1}, {1}]
        assert threads_of_blas() == {2}
