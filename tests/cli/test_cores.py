import itertools
import os
import subprocess
import sys
import time

import pytest

from jaxdescent.cli.cores import in_threads


def test_results_keep_their_order_though_the_first_is_slowest():
    def square(n):
        time.sleep(0.05 * (n == 0))
        return n * n

    assert list(in_threads(square, range(20))) == [(n, n * n) for n in range(20)]


def test_only_a_few_items_are_taken_ahead():
    items = itertools.count()
    assert next(in_threads(str, items)) == (0, "0")
    assert next(items) <= 9


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda n: 1 / n, [2, 1, 0, 3]))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="counts cores as Linux does")
def test_a_fresh_process_gets_a_device_for_each_core():
    script = (
        "from jaxdescent.cli.cores import mesh_of_all_devices;"
        "print(getattr(mesh_of_all_devices(), 'size', 1))"
    )
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment["JAX_PLATFORMS"] = "cpu"
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert int(printed) == len(os.sched_getaffinity(0))
