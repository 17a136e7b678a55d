import logging
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.inference._analyses import replicate
from jaxcredit.inference._kernels import devices


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *task):
        self.tasks += 1
        return super().submit(*task)


def test_tasks_are_sized_by_the_work_and_waste_little_on_any_hardware():
    size = replicate.chunk_size(1000, devices.CoreBatchSize(8), remote=True)
    tasks = -(-1000 // size)
    assert tasks >= 8
    for count in range(1, 129):
        for batch_size in (1, 8, 2048):
            used, rounds, width = devices.spread(size, count, batch_size)
            assert used <= count
            assert width <= batch_size
            assert 1000 <= tasks * used * rounds * width < 1100


@pytest.mark.parametrize("count", [1, 3, 32, 128])
def test_the_clients_devices_change_neither_the_tasks_nor_the_answers(count, monkeypatch):
    monkeypatch.setattr(replicate, "working_devices", lambda: [None] * count)
    expected = jax.vmap(lambda number: jax.random.normal(jax.random.fold_in(jax.random.key(0), number)))(
        np.arange(1000)
    )
    with Counting(1) as executor:
        np.testing.assert_array_equal(jc.inference.replicate(jax.random.normal, 1000, executor=executor), expected)
    assert executor.tasks == 16
    np.testing.assert_array_equal(jc.inference.replicate(jax.random.normal, 1000), expected)


def heavy(item):
    return jax.numpy.sort(jax.numpy.sin(item + np.arange(50_000.0)))[0]


def test_a_gpu_batch_is_sized_by_the_compilers_count_of_memory(monkeypatch):
    items = np.arange(300.0)
    run = devices._sharded
    shapes = []

    def recording(function, batch, *rest):
        shapes.append(batch.shape)
        return run(function, batch, *rest)

    expected = devices.map_batch(heavy, items, batch_size=devices.CoreBatchSize(1))
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(devices, "device_bytes", lambda: 4e7)
    monkeypatch.setattr(devices, "_sharded", recording)
    np.testing.assert_allclose(devices.map_batch(heavy, items, batch_size=devices.CoreBatchSize(1)), expected)
    assert shapes[-1][1] > 8
    assert devices.planned_bytes(run, heavy, np.zeros((1, shapes[-1][1])), (), 1, 1) <= 2e7
    monkeypatch.setattr(devices, "device_bytes", lambda: 1e5)
    with pytest.raises(jc.InputError, match="which the GPU lacks"):
        devices.map_batch(heavy, items, batch_size=devices.CoreBatchSize(1))


@pytest.mark.parametrize("choice", ["cpu", "gpu"])
def test_sequential_work_stays_on_the_cpu_unless_asked_and_says_so(choice, monkeypatch, caplog):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("JAXCREDIT_SEQUENTIAL", choice)
    with caplog.at_level(logging.INFO, "jaxcredit"), devices.sequential_work("The sampler"):
        assert devices.on_cpu() == (choice == "cpu")
    assert f"The sampler runs on the {choice.upper()}" in caplog.text


def test_sequential_work_goes_on_where_there_is_no_cpu_backend(monkeypatch, caplog):
    def only_gpus(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", only_gpus)
    with caplog.at_level(logging.INFO, "jaxcredit"), devices.sequential_work("The sampler"):
        assert not devices.on_cpu()
    assert "JAX_PLATFORMS leaves out the CPU" in caplog.text


def test_a_backend_with_no_memory_plan_gets_a_cautious_guess(monkeypatch):
    planned = devices.planned_bytes(jax.numpy.cumsum, np.zeros(1000))
    monkeypatch.setattr(jax.stages.Compiled, "memory_analysis", lambda self: None)
    assert planned < devices.planned_bytes(jax.numpy.cumsum, np.zeros(1000)) < 1e8
