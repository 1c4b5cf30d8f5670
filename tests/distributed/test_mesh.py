"""Several devices in one process, and two processes joined on loopback."""

import contextlib
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

WORKER = Path(__file__).with_name("worker.py")
PATIENCE = 300


@pytest.fixture(scope="module")
def on_one_device():
    worker = SimpleNamespace(**runpy.run_path(str(WORKER)))
    return worker.train(), jax.vmap(worker.solve)(worker.STARTS, worker.DATA)


def check(path, on_one_device, devices):
    results, (cascade, solutions) = np.load(path), on_one_device
    assert results["devices"] == devices
    assert_allclose(results["weights"], cascade.weights, atol=1e-9)
    assert_allclose(results["x"], solutions.x, atol=1e-12)
    # The residuals end at rounding error, so rounding decides whether there is one more step.
    assert np.abs(results["steps"] - solutions.steps).max() <= 2
    return results["fitted"].tolist()


def test_three_devices_give_the_results_of_one(tmp_path, on_one_device):
    subprocess.run([sys.executable, WORKER, tmp_path], check=True, timeout=PATIENCE)
    assert check(tmp_path / "results0.npz", on_one_device, 3) == [1, 2, 3, 4]


def test_applications_run_in_batches_on_a_mesh():
    script = WORKER.with_name("applications.py")
    subprocess.run([sys.executable, script], check=True, timeout=PATIENCE)


def run_two_processes(folder, **variables):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with contextlib.ExitStack() as stack:
        processes = []
        for index in "01":
            command = [sys.executable, WORKER, folder, port, index]
            processes.append(
                stack.enter_context(subprocess.Popen(command, env=environment | variables))
            )
            stack.callback(processes[-1].kill)
        return [process.wait(PATIENCE) for process in processes]


def test_a_killed_process_ends_the_other_and_training_resumes(tmp_path, on_one_device):
    survivor, killed = run_two_processes(tmp_path, KILL_PROCESS="1")
    assert killed == -signal.SIGKILL and survivor != 0
    assert not list(tmp_path.glob("results*"))

    assert run_two_processes(tmp_path) == [0, 0]
    for index in "01":
        assert check(tmp_path / f"results{index}.npz", on_one_device, 2) == [3, 4]
