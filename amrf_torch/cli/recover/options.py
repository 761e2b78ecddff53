"""The options of `amrf recover`, and the mistakes that show in them alone."""

import math

from jsonargparse import ArgumentError, Namespace

from amrf_torch.cli.config_files import Parser
from amrf_torch.data.limits import check_signal_size

DESCRIPTION = """Recover x from y = Ax + n. For a picture or any smooth signal, add --basis auto.
It reads .npy, .npz, .pt, .mat, .h5, .mtx, .xlsx, TIFF and delimited text. Any FILE can name an
array or columns in it: data.mat:A, y.csv:voltage, y.csv:2-4, y.xlsx:B2:C31."""
BASIS_HELP = """where x is sparse. auto chooses for each signal, and is the one to start with.
Also dct, a wavelet (db4), or a FILE (N, K) of atoms in columns. Without it, x itself is sparse"""


def parse(argv: list[str]) -> Namespace:
    """Return the options, with `bounds` as None or a pair in which None is an open side."""
    try:
        options = _parser().parse_args(_shield_bounds(argv))
    except ArgumentError as error:
        raise ValueError(f"{error} (see amrf recover --help)") from error
    _check_shape(options.shape, options.volume)
    fixed = [f"--{name}" for name in ("basis", "method", "volume") if options[name]]
    if options.weights is not None and fixed:
        raise ValueError(f"--weights fixes the model; leave out {' and '.join(fixed)}")
    if options.bounds is not None:
        options.bounds = _bounds(options.bounds)
    return options


def _parser() -> Parser:
    parser = Parser(prog="amrf recover", description=DESCRIPTION, exit_on_error=False)
    add = parser.add_argument
    add("--config", action="config", help="a YAML file of these options")
    add("--matrix", type=str, required=True, help="FILE of A: (M, N), or (count, M, N)")
    add("--measurements", type=str, required=True, help="FILE of y: a row or column per signal")
    add("--shape", type=int, nargs="+", required=True, help="of one signal: N, H W, or C H W")
    add("--out", type=str, required=True, help=".npy, .png, or .npz or .mat for the whole result")
    add("--basis", type=str, help=BASIS_HELP)
    add(
        "--method",
        type=str,
        help="auto (default) chooses; or ep, splitting, search, paper, literal",
    )
    add("--weights", type=str, help="a trained model: universal, another shipped name, or a file")
    add("--bounds", type=float | str | None, nargs=2, help="LOW HIGH of x; none leaves a side open")
    add("--mask", type=str, help="FILE like y, 0 where y is missing; or finite, to skip its NaN")
    add("--volume", action="store_true", help="the shape is D H W: a volume or video, not colour")
    add("--complex", action="store_true", help="x itself is complex, not only y and A")
    add("--error-bars", type=str, help=".png or .npy for the standard deviation of each value")
    add("--device", type=str, default="cpu", help="such as cpu, cuda or cuda:1")
    add("--order", choices=("C", "F"), default="C", help="F if A acts on MATLAB's x(:)")
    add("--signals", choices=("rows", "columns"), help="how y lies, if its sizes do not tell")
    add("--matrix-key", type=str, help="what could follow the colon in --matrix")
    add("--measurements-key", type=str, help="what could follow the colon in --measurements")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , if the text does not tell")
    return parser


def _shield_bounds(argv: list[str]) -> list[str]:
    """Put a space before a bound such as -inf or -1e-3, which argparse takes for an option."""
    return [
        f" {word}" if "--bounds" in argv[max(i - 2, 0) : i] and word[:2] != "--" else word
        for i, word in enumerate(argv)
    ]


def _bounds(given: list[float | str | None]) -> tuple[float | None, float | None]:
    words = [str(side).strip().lower() for side in given]
    try:
        low, high = (
            open_side if word in ("none", "null") else float(word)
            for word, open_side in zip(words, (-math.inf, math.inf), strict=True)
        )
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise ValueError(
            f"--bounds takes LOW below HIGH, with none for an open side; got {' '.join(words)}"
        )
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def _check_shape(shape: list[int], volume: bool) -> None:
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise ValueError(f"--shape must be N, H W or C H W, all positive; got {shape}")
    if volume and len(shape) != 3:
        raise ValueError(f"--volume needs --shape D H W; got {shape}")
    if not volume and len(shape) == 3 and shape[2] == 3 < shape[0]:
        raise ValueError(f"--shape takes the channels first: 3 {shape[0]} {shape[1]}")
    check_signal_size(shape, "--shape")
