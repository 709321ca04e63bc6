import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from roba_colmap.support.threads import run, threads


def count_up(start, stop, out):
    out[start:stop] += 1


@pytest.mark.parametrize("num_threads", [1, 2, 5])
def test_every_item_is_done_once(num_threads):
    out = np.zeros(1000, int)
    with threads(num_threads):
        run(count_up, 1000, out, work=10**6)
    assert np.all(out == 1)


@pytest.mark.parametrize("num_threads", [1, 3, 64])
@pytest.mark.parametrize("count", [0, 5, 64, 1001])
def test_batches_are_the_same_on_any_number_of_threads(num_threads, count):
    batches = []

    def note_batches(start, stop):
        batches.extend((first, min(first + 32, stop)) for first in range(start, stop, 32))

    with threads(num_threads):
        run(note_batches, count, work=10**7, batch_size=32)
    assert sorted(batches) == [(first, min(first + 32, count)) for first in range(0, count, 32)]


def test_a_failing_task_is_raised():
    with threads(3), pytest.raises(ZeroDivisionError):
        run(lambda start, stop: 1 / (stop - 100), 100, work=10**6)


def test_overlapping_jobs_give_blas_its_threads_back():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with threads(2):
            with threads(1):
                assert counts() <= {1}
            assert counts() <= {1}
        assert counts() == before
