import numpy as np
import pytest
import torch
from torch import nn

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.data import load_images, measure
from amrf_torch.evaluation import psnr
from amrf_torch.models import pretrained
from amrf_torch.operators import Blockwise
from tests.helpers import digits, perturb, photos, randn

DOUBLE = torch.float64
variants = pytest.mark.parametrize(
    ("method", "basis", "learn", "tied"),
    [
        ("ep", None, "damping", False),
        ("ep", None, "conv", True),
        ("ep", "db2", "damping", True),
        ("ep", "db2", "conv", False),
        ("paper", None, "damping", False),
        ("paper", None, "conv", False),
        ("paper", "db2", "conv", True),
    ],
)


def small_problem(dtype=torch.float32):
    images = load_images("digits", count=3, size=12).to(dtype)
    return images, *measure(images, rate=0.5)


@variants
def test_untrained_equals_the_parameter_free_solver(method, basis, learn, tied):
    _, y, A = small_problem(DOUBLE)
    unrolled = UnrolledAdaptiveMRF(
        (12, 12), basis, method, learn=learn, tied=tied, stages=3, steps=2
    )
    free = AdaptiveMRF((12, 12), basis, method, stages=3, steps=2, tolerance=0)
    torch.testing.assert_close(unrolled(y, A), free(y, A))


@variants
def test_every_parameter_gets_a_gradient(method, basis, learn, tied):
    images, y, A = small_problem()
    model = UnrolledAdaptiveMRF(
        (12, 12), basis, method, learn=learn, tied=tied, stages=3, node_fields=method == "ep"
    )
    (perturb(model, 0.005)(y, A) - images).square().sum().backward()
    for name, parameter in model.named_parameters():
        assert parameter.grad is not None, name
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.any(), name


@pytest.mark.parametrize(("method", "basis"), [("ep", None), ("ep", "haar"), ("paper", None)])
def test_gradcheck(method, basis):
    network = nn.Sequential(nn.Conv2d(5, 3, 3, padding=1), nn.Tanh())
    model = UnrolledAdaptiveMRF((4, 4), basis, method, stages=2, steps=1, network=network)
    names, values = zip(*perturb(model.double()).named_parameters(), strict=True)

    def call(y, A, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (y, A))

    y, A = randn(2, 9, dtype=DOUBLE).requires_grad_(), randn(9, 16, dtype=DOUBLE).requires_grad_()
    assert torch.autograd.gradcheck(call, (y, A, *values), fast_mode=True)


def test_tied_stages_share_their_parameters():
    sizes = [
        len(list(UnrolledAdaptiveMRF((8, 8), tied=True, stages=n).parameters())) for n in (2, 6)
    ]
    assert sizes[0] == sizes[1] < len(list(UnrolledAdaptiveMRF((8, 8), stages=6).parameters()))


def test_activation_checkpointing_saves_memory_and_keeps_the_gradient():
    _, y, A = small_problem()
    model, results = perturb(UnrolledAdaptiveMRF((12, 12), learn="conv", stages=3), 0.005), []
    for model.activation_checkpointing in (False, True):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=saved: s.append(t.numel()) or t, lambda t: t
        ):
            loss = model(y, A).square().sum()
        results.append((sum(saved), torch.autograd.grad(loss, list(model.parameters()))))
    assert results[1][0] < results[0][0] / 5
    torch.testing.assert_close(results[1][1], results[0][1])


def test_a_sensing_matrix_is_learned_through_the_model():
    images = load_images("digits", count=16, size=8)
    encoder, model = nn.Linear(64, 16, bias=False), UnrolledAdaptiveMRF((8, 8), stages=2)
    head = nn.Conv1d(8, 8, 1)
    optimiser, losses = torch.optim.Adam(encoder.parameters(), 1e-2), []
    for _ in range(15):
        found = model(encoder(images.flatten(1)), encoder.weight)
        losses.append(
            (found - images).square().mean() + (head(found) - head(images)).square().mean()
        )
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]


@variants
def test_save_and_load_give_the_same_output(method, basis, learn, tied, tmp_path):
    _, y, A = small_problem()
    model = UnrolledAdaptiveMRF((12, 12), basis, method, learn=learn, tied=tied, stages=2)
    perturb(model, 0.005).save(tmp_path / "model.pt")
    loaded = UnrolledAdaptiveMRF.from_pretrained(tmp_path / "model.pt")
    torch.testing.assert_close(loaded(y, A), model(y, A))


def test_a_custom_network_is_asked_for(tmp_path):
    _, y, A = small_problem()
    model = UnrolledAdaptiveMRF((12, 12), network=nn.Conv2d(5, 3, 1), stages=2)
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="custom network"):
        UnrolledAdaptiveMRF.from_pretrained(tmp_path / "model.pt")
    loaded = UnrolledAdaptiveMRF.from_pretrained(tmp_path / "model.pt", network=nn.Conv2d(5, 3, 1))
    torch.testing.assert_close(loaded(y, A), model(y, A))
    with pytest.raises(ValueError, match=r"expected \(3, 3, 12, 12\)"):
        UnrolledAdaptiveMRF((12, 12), network=nn.Conv2d(5, 1, 1))(y, A)


def test_bad_files_are_named(tmp_path):
    path = tmp_path / "model.pt"
    UnrolledAdaptiveMRF((4, 4)).save(path)
    whole, record = path.read_bytes(), torch.load(path, weights_only=True)
    for write, message in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: torch.save(nn.Linear(2, 2), path), "not an amrf_torch"),
        (lambda: torch.save({"weight": torch.ones(1)}, path), "foreign"),
        (lambda: torch.save({**record, "version": 99}, path), "version 99.*Upgrade"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            UnrolledAdaptiveMRF.from_pretrained(path)
    with pytest.raises(FileNotFoundError, match="mnist-damping, mnist, natural"):
        UnrolledAdaptiveMRF.from_pretrained("cifar")


@pytest.mark.parametrize("name", ["digits", "photos"])
def test_checkpoints_of_version_1_give_their_stored_output(name):
    stored = np.load(f"tests/fixtures/unrolled-v1-{name}.npz")
    model = UnrolledAdaptiveMRF.from_pretrained(f"tests/fixtures/unrolled-v1-{name}.ckpt")
    np.testing.assert_allclose(model(stored["y"], stored["A"]), stored["x"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "problem", "basis", "gain"),
    [("mnist-damping", digits, None, 0), ("mnist", digits, None, 2), ("natural", photos, "db4", 1)],
)
@pytest.mark.parametrize(("rate", "snr"), [(0.3, 30), (0.2, 10)])
def test_shipped_weights_beat_ep(name, problem, basis, gain, rate, snr):
    images, y, A = problem(16, rate=rate, snr_db=snr, seed=5)
    learned = UnrolledAdaptiveMRF.from_pretrained(name)(1e6 * y, A) / 1e6
    free = AdaptiveMRF(images.shape[1:], basis)(y, A)
    assert psnr(learned, images).mean() > psnr(free, images).mean() + gain


@pytest.mark.parametrize("shape", [(70, 45), (3, 40, 40)])
def test_natural_serves_any_size_and_colour(shape):
    image = load_images("photos", count=1, size=shape[-2:], colour=len(shape) == 3)
    operator = Blockwise(randn(272, 1089), (33, 33), shape)
    learned = UnrolledAdaptiveMRF.from_pretrained("natural", shape)(operator(image), operator)
    free = AdaptiveMRF(shape, "db4", "ep")(operator(image), operator)
    assert psnr(learned, image) > psnr(free, image)


def test_weights_bound_to_a_shape_refuse_another():
    with pytest.raises(ValueError, match=r"cannot serve shape \(32, 32\)"):
        UnrolledAdaptiveMRF.from_pretrained("mnist-damping", (32, 32))


def test_shipped_weights_are_small_and_come_with_their_config():
    assert sum(path.stat().st_size for path in pretrained.FOLDER.iterdir()) < 5e6
    for name in pretrained.SHIPPED:
        assert "solver:" in (pretrained.FOLDER.parents[1] / "configs" / f"{name}.yaml").read_text()
