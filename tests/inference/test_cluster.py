import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from toy_models import Normal, fit_normal

import jaxcredit as jc
from jaxcredit.inference._analyses import replicate

distributed = pytest.importorskip("distributed")

STUDY = ["study", "defaults", "--case", 1, "--length", 1000, "--replicates", 200, "--json"]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None, "memory_limit": None}
    # The workers get one device each, and this process has two.
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, env={"JAX_NUM_CPU_DEVICES": "1"}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def estimates(summary):
    return pd.DataFrame(summary["parameters"])


@pytest.mark.slow
def test_a_cluster_of_one_device_workers_gives_the_same_study(client, command):
    remote = command(*STUDY, "--scheduler", client.scheduler.address).summary
    assert set(client.run(lambda: jax.local_device_count()).values()) == {1}
    pd.testing.assert_frame_equal(estimates(remote), estimates(command(*STUDY).summary), rtol=1e-6)
    assert (remote["replicates"], remote["failed"]) == (200, 0)


@pytest.mark.slow
def test_a_class_that_workers_cannot_import_travels_there_and_back(client):
    class Base(jc.statespace.Model):
        noise: jax.Array = jc.inference.parameter(jc.inference.Positive())
        memory: float = 0.5

        def system(self):
            return jc.filters.LinearGaussian(0.0, 1.0, self.memory, 1.0, 1.0, self.noise)

    class Local(Base):
        def system(self):
            return super().system()

    def simulate_and_fit(key):
        return jc.inference.maximize(Local(1.0), Local(2.0).simulate(key, 50).observations)

    executor = client.get_executor(pure=False)
    remote, local = (jc.statespace.study(Local(2.0), 50, replicates=16, executor=each) for each in (executor, None))
    pd.testing.assert_frame_equal(remote.estimates, local.estimates, rtol=1e-6)
    assert type(jc.inference.replicate(simulate_and_fit, 8, executor=executor).model) is Local


@pytest.mark.slow
def test_an_interrupted_study_resumes(command, tmp_path, monkeypatch):
    run = replicate._ChunkRunner.__call__
    chunks = []

    def dying(runner, chunk):
        chunks.append(chunk[0])
        if len(chunks) == 4:
            raise KeyboardInterrupt
        return run(runner, chunk)

    whole = command(*STUDY).summary
    monkeypatch.setattr(replicate._ChunkRunner, "__call__", dying)
    assert command(*STUDY, "--out", tmp_path).status == 130
    assert command(*STUDY, "--out", tmp_path).summary == whole == json.loads((tmp_path / "summary.json").read_text())
    assert chunks == [0, 64, 128, 192, 0, 192]
    assert not list(tmp_path.glob(".*"))


def test_kept_chunks_of_other_code_are_not_trusted(tmp_path):
    jc.inference.replicate(lambda key: jax.random.normal(key), 100, checkpoint=tmp_path)
    with pytest.warns(jc.DataWarning, match="other code"):
        assert (jc.inference.replicate(lambda key: jax.random.uniform(key), 100, checkpoint=tmp_path) > 0).all()


@pytest.mark.slow
def test_a_worker_killed_midway_loses_nothing(client):
    class Killing:
        """Kills a worker as the third of the chunks finishes."""

        def __init__(self):
            self.executor = client.get_executor(pure=False)
            self.finished = []
            self.victim = next(iter(client.run(os.getpid).values()))

        def submit(self, *task):
            future = self.executor.submit(*task)
            future.add_done_callback(self.count)
            return future

        def count(self, future):
            self.finished.append(future)
            if len(self.finished) == 3:
                os.kill(self.victim, signal.SIGKILL)

    killing = Killing()
    remote = jc.inference.replicate(fit_normal, 2000, 50, executor=killing)
    np.testing.assert_allclose(remote.params, jc.inference.replicate(fit_normal, 2000, 50).params, rtol=1e-9)
    assert killing.victim not in client.run(os.getpid, on_error="ignore").values()


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)])
def test_one_names_failure_does_not_stop_a_book(executor):
    book = {"good": [1.0, 2.0, 6.0], "bad": [1.0, np.nan, 3.0], "also good": [0.0, 1.0, 2.0]}
    with pytest.warns(jc.JaxcreditWarning, match="1 of 3 names failed: bad"):
        results, failures = jc.inference.run_book(
            lambda values, start: jc.inference.maximize(start, values), book, executor=executor, start=Normal(0.0, 1.0)
        )
    assert {name: round(fit.params["mean"], 3) for name, fit in results.items()} == {"good": 3, "also good": 1}
    assert failures["bad"].startswith("FitError")


def test_a_study_too_large_for_memory_is_refused_with_the_estimate(command):
    run = command("study", "defaults", "--replicates", 10**10)
    assert run.status == 2
    assert "10,000.0 GB" in run.err
