"""From a noisy view of the signal, r and τ, to its posterior and its support."""
