"""Our models as deepinv reconstructors. Needs the `deepinv` extra."""

try:
    from amrf_torch.interop.reconstructor import DeepInvReconstructor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'amrf_torch.interop needs deepinv. In a clone, run: pip install ".[deepinv]"'
    ) from error

__all__ = ["DeepInvReconstructor"]
