import pytest
import torch

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF, clear_cache
from amrf_torch.operators import ScrambledHadamard
from tests.helpers import digits, error_db, photos, randn, spikes

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def on_gpu(count=4):
    return [tensor.cuda() for tensor in digits(count)]


@pytest.mark.parametrize("name", ["auto", "ep", "search", "paper", "mnist", "universal", "bases"])
def test_cuda_matches_the_cpu(name):
    _, y, A = digits(4)
    if name in ("mnist", "universal"):
        model = UnrolledAdaptiveMRF.from_pretrained(name, (28, 28))
    elif name == "bases":
        model = AdaptiveMRF((28, 28), "auto")
    else:
        model = AdaptiveMRF((28, 28), None, name)
    expected = model(y, A)
    found = model.cuda()(y.cuda(), A.cuda())
    assert found.is_cuda
    assert error_db(found.cpu(), expected) < -30


def test_the_choice_of_basis_for_photographs_matches_the_cpu():
    _, y, A = photos(2, 32)
    model = AdaptiveMRF((32, 32), "auto")
    expected, found = model.solve(y, A), model.solve(y.cuda(), A.numpy())
    assert found.basis.tolist() == expected.basis.tolist()
    assert error_db(found.signal.cpu(), expected.signal) < -40


def test_the_tf32_of_cudnn_does_not_reach_the_local_dct():
    _, y, A = on_gpu()
    model = AdaptiveMRF((28, 28), "local-dct", "splitting", stages=3, tolerance=0)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        expected = model(y, A)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=True):
        assert error_db(model(y, A), expected) < -90


@pytest.mark.parametrize("method", ["ep", "paper"])
def test_tf32_changes_nothing(method):
    x, A = spikes().cuda(), randn(60, 128).cuda()
    y, model = x @ A.T, AdaptiveMRF((128,), None, method)
    expected = model(y, A)
    clear_cache()
    torch.set_float32_matmul_precision("high")
    try:
        assert error_db(model(y, A), expected) < -80
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["mnist-damping", "universal"])
def test_a_cuda_graph_holds_a_prepared_call(name):
    _, y, A = on_gpu()
    prepared = UnrolledAdaptiveMRF.from_pretrained(name, (28, 28)).cuda().prepare(y, A)
    expected, held = prepared(y.flip(0)), y.clone()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = prepared(held)
    held.copy_(y.flip(0))
    graph.replay()
    assert error_db(found, expected) < -80


def test_the_compiled_stage_matches_eager():
    _, y, A = on_gpu()
    model = AdaptiveMRF((28, 28), None, "ep", stages=3, tolerance=0)
    expected = model(y, A)
    model.compile()
    assert error_db(model(y, A), expected) < -60


def test_a_gpu_may_be_the_default_device():
    images = digits(2)[0].cuda()
    with torch.device("cuda"):
        A = ScrambledHadamard((28, 28), 300).cuda()
        assert error_db(AdaptiveMRF((28, 28))(A(images), A), images) < -20


def test_clearing_the_cache_frees_the_device():
    _, y, A = on_gpu()
    AdaptiveMRF((28, 28))(y, A)
    held = torch.cuda.memory_allocated()
    clear_cache()
    assert torch.cuda.memory_allocated() <= held - 2 * A.nbytes
