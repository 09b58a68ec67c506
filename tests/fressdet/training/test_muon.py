import numpy as np
import pytest
import torch

from fressdet import native
from fressdet.network.fused.library import native_kernels
from fressdet.training.muon import Muon, orthogonalised, orthogonalised_together


@pytest.mark.parametrize("shape", [(16, 64), (64, 16)])
def test_it_keeps_the_singular_vectors_and_evens_out_the_values(shape):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    matrix = left * np.geomspace(1e-3, 1e-5, 16) @ right
    values = left.T @ orthogonalised(torch.tensor(matrix)).numpy() @ right.T
    np.testing.assert_allclose(values, np.diag(np.diag(values)), atol=1e-9)
    np.testing.assert_allclose(np.diag(values), 1, atol=0.35)


@pytest.mark.parametrize(
    "build", [None, *(name for name in native.available() if native.library_path(f"training_{name}"))]
)
@pytest.mark.parametrize(("rows", "rank", "cols"), [(192, 1, 768), (48, 3, 48), (112, 40, 64), (40, 40, 96)])
def test_each_build_matches_float64_even_on_a_gradient_of_low_rank(build, rows, rank, cols):
    random = torch.Generator().manual_seed(rank)
    matrix = torch.randn(rows, rank, generator=random) @ torch.randn(rank, cols, generator=random)
    exact = orthogonalised(matrix.double())
    with native_kernels(build):
        assert (orthogonalised(matrix) - exact).norm() < 0.01 * exact.norm()


def test_matrices_of_many_shapes_come_out_together_as_they_do_alone():
    random = torch.Generator().manual_seed(0)
    shapes = [(16, 64), (96, 32), (48, 48), (3, 200)]
    matrices = [10.0**-power * torch.randn(shape, generator=random).double() for power, shape in enumerate(shapes)]
    matrices.append(torch.zeros(4, 8).double())
    torch.testing.assert_close(orthogonalised_together(matrices), list(map(orthogonalised, matrices)))


def test_no_gradient_gives_no_step():
    assert not orthogonalised(torch.zeros(4, 8)).any()


def test_a_step_goes_downhill_and_is_as_large_as_adamws():
    weight = torch.nn.Parameter(torch.zeros(32, 16, 4))
    weight.grad = 1e-4 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))
    optimiser = Muon([weight], weight_decay=0)
    optimiser.param_groups[0].update(lr=0.01, betas=(0.9, 0.999))
    optimiser.step()
    assert (weight * weight.grad).sum() < 0
    assert weight.detach().square().mean().sqrt() == pytest.approx(0.002, rel=0.25)
