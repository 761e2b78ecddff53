"""Real signals whose support is clustered, each beside a peer that is tuned on the truth."""

import numpy as np
import torch

from amrf_torch import AdaptiveMRF
from benchmarks.common import parser, require
from benchmarks.real_clustered_problems import CASES


@torch.no_grad()
def main() -> None:
    """Each cell is a mean recovery SNR in dB."""
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    print('| problem | best peer | default | `basis="auto"` |\n| --- | --- | --- | --- |')
    for title, (file, make) in CASES.items():
        with np.load(require(arguments.data / "clustered" / f"{file}.npz")) as archive:
            case = make(dict(archive), np.random.default_rng(arguments.seed))
        settings: dict = {"shape": case.x.shape[1:], **case.options}
        peer, estimates = case.peer
        models = (AdaptiveMRF(basis=basis, **settings) for basis in (None, "auto"))
        ours = " | ".join(f"{case.score(m.solve(case.y, case.A).signal):.1f}" for m in models)
        print(f"| {title} | {peer} {max(map(case.score, estimates)):.1f} | {ours} |", flush=True)


if __name__ == "__main__":
    main()
