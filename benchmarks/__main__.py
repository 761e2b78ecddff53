"""Print the README's comparison, in Markdown. The peers are run and tuned here."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

from benchmarks.common import parser

try:
    from benchmarks.comparison import HEADINGS, ROWS, compute
except ModuleNotFoundError as error:
    raise SystemExit(f'{error}. The peers come with: pip install -e ".[peers]"') from error


def print_line(cells: Sequence[str]) -> None:
    print("|" + "|".join(f" {cell} " if cell else " " for cell in cells) + "|", flush=True)


def main() -> None:
    options = parser(__doc__, data=False)
    options.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    names = options.parse_args().rows
    print_line(HEADINGS)
    print_line(["---"] * len(HEADINGS))
    # The problems are too small to gain from threads, so each core takes rows of its own.
    workers = min(len(names), torch.get_num_threads())
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        # The last row is the slowest, so it starts first.
        rows = {name: pool.submit(compute, name) for name in reversed(names)}
        for name in names:
            print_line(rows[name].result().cells())


if __name__ == "__main__":
    main()
