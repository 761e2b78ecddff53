"""Print the README's comparison, in Markdown. The peers are run and tuned here."""

from collections.abc import Sequence

import torch

from benchmarks.common import parser

try:
    from benchmarks.comparison import HEADINGS, ROWS
except ModuleNotFoundError as error:
    raise SystemExit(f'{error}. The peers come with: pip install -e ".[peers]"') from error


def print_line(cells: Sequence[str]) -> None:
    print("|" + "|".join(f" {cell} " if cell else " " for cell in cells) + "|", flush=True)


@torch.no_grad()
def main() -> None:
    options = parser(__doc__, data=False)
    options.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    names = options.parse_args().rows
    print_line(HEADINGS)
    print_line(["---"] * len(HEADINGS))
    for name in names:
        print_line(ROWS[name]().cells())


if __name__ == "__main__":
    main()
