"""Matrices as people really have them: the default beside SPGL1, which is told the true noise."""

from collections.abc import Iterator

import torch
from torch import Tensor

from amrf_torch import AdaptiveMRF
from amrf_torch.data import measure
from benchmarks import solvers
from benchmarks.common import Problem, parser, report

COUNT, SNRS = 10, (30, 60)


def matrices(side: int) -> Iterator[tuple[str, Tensor]]:
    """Yield each case for square images, at rate 0.3 unless it says otherwise."""
    generator = torch.Generator().manual_seed(0)
    columns, rows = side**2, round(0.3 * side**2)
    A = torch.randn(rows, columns, generator=generator) / rows**0.5
    yield "0/1 patterns", (A > 0).float()
    yield "column norms 1 to 100", A * 100 ** torch.rand(columns, generator=generator)
    yield "a zero column", A.index_fill(1, torch.tensor([(columns + side) // 2]), 0)
    yield "repeated rows", torch.cat([A, A[: rows // 2]])
    U, _, V = torch.linalg.svd(A, full_matrices=False)
    yield "condition number 1e4", U * torch.logspace(0, -4, rows) @ V
    yield (
        "more rows than columns",
        torch.randn(columns * 5 // 4, columns, generator=generator) / side,
    )
    frequency = torch.fft.fftfreq(side)
    density = (1 + (torch.hypot(frequency[:, None], frequency) / 0.1) ** 2) ** -1.5
    kept = torch.multinomial(density.flatten(), rows, generator=generator)
    dft = torch.fft.fft2(torch.eye(columns).reshape(-1, side, side), norm="ortho").flatten(1)[kept]
    yield "variable-density Fourier", torch.cat([dft.real, dft.imag])


if __name__ == "__main__":
    data, gains = parser(__doc__).parse_args().data, []
    for name, basis in ("mnist", None), ("cifar10", "db4"):
        images = Problem.load(data, name, count=COUNT).images
        print(f"{name}, {basis or 'pixels'}: default / SPGL1 in dB at SNR {SNRS}")
        model = AdaptiveMRF(images.shape[1:], basis)
        for case, matrix in matrices(images.shape[1]):
            cells = []
            for snr in SNRS:
                problem = Problem(images, *measure(images, matrix=matrix, snr_db=snr))
                ours = problem.score(model(problem.y, problem.A))
                peer = problem.score(solvers.in_basis(solvers.basis_pursuit, basis)(problem))
                gains.append(ours - peer)
                cells.append(f"{ours:.1f} / {peer:.1f}")
            print(f"| {case} | {' | '.join(cells)} |", flush=True)
    report("least gain over SPGL1", min(gains), 0, "dB")
