import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from amrf_torch import AdaptiveMRF, clear_cache
from amrf_torch._precision import full_precision
from amrf_torch._products import times
from amrf_torch.linear.marginal import cholesky
from tests.helpers import error_db, randn, spikes


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


class Rounding(TorchDispatchMode):
    """Keeps 10 bits of a product's inputs while torch allows TF32, as a GPU does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        product = func in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)
        if product and args[0].dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
            args = [(a.contiguous().view(torch.int32) & -(2**13)).view(a.dtype) for a in args]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", ["ep", "paper"])
def test_tf32_changes_no_result_and_stays_set(method, tf32):
    x, A = spikes(2, 64, 4), randn(30, 64)
    y, model = x @ A.T, AdaptiveMRF((64,), None, method, stages=6)
    expected = model(y, A)
    clear_cache()
    with Rounding():
        assert not torch.equal(x @ A.T, y)
        assert error_db(model(y, A), expected) < -75
    assert torch.get_float32_matmul_precision() == "high"


def test_the_setting_returns_when_the_last_thread_leaves(tf32):
    entered, release = threading.Event(), threading.Event()

    def solve():
        with full_precision():
            entered.set()
            release.wait()

    thread = threading.Thread(target=solve)
    with full_precision():
        thread.start()
        entered.wait()
    meanwhile = torch.get_float32_matmul_precision()
    release.set()
    thread.join()
    assert (meanwhile, torch.get_float32_matmul_precision()) == ("highest", "high")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_setting_of_one_backend_returns_after_an_error():
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision = "tf32"
    try:
        with pytest.raises(KeyError, match="ieee"), full_precision():
            raise KeyError(matmul.fp32_precision)
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = "none"


def test_a_matrix_that_jitter_cannot_mend_gives_no_factor():
    matrices = torch.tensor([[[2.0, 1], [1, 2]], [[1, 1], [1, 1]], [[1, 2], [2, 1]]])
    factors = cholesky(matrices)
    torch.testing.assert_close(factors[:2] @ factors[:2].mT, matrices[:2])
    assert factors[2].isnan().all()


def test_the_fast_product_is_the_product():
    values, matrix = randn(16, 2, 300), randn(200, 300, seed=1).T
    expected = (values.double() @ matrix.double()).float()
    torch.testing.assert_close(times(values, matrix), expected, atol=1e-4, rtol=0)
