"""What the local engine's threads leave behind in the user's process."""

from contextlib import ExitStack

from threadpoolctl import threadpool_info, threadpool_limits

from replicate.arrays import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limits_that_overlap_give_blas_its_threads_back():
    """Two threads overlap them, and so do the life table's generators of binned weights."""
    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        before = blas_threads()
        first.enter_context(one_blas_thread())
        second.enter_context(one_blas_thread())
        first.close()
        assert blas_threads() <= {1}
        second.close()
        assert blas_threads() == before
