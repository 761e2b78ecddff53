"""Photographs made into what other instruments see: smooth, flat, black and signed regions."""

import math

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

# The shares of images that are magnified, made into phantoms, cut off by black, and given a phase.
MAGNIFIED, PHANTOMS, CUT, SIGNED = 0.5, 0.25, 0.08, 0.05


def vary(image: Tensor, rng: Generator) -> Tensor:
    """Return a random variation of an image `(..., height, width)`, of the same shape."""
    if rng.random() < MAGNIFIED:
        image = _magnify(image, rng.uniform(1, 2))
    draw = rng.random()
    if draw < PHANTOMS:
        image = _phantom(image, rng)
    elif draw < PHANTOMS + CUT:
        places = _places(image, rng)
        image = image * (places.real if rng.random() < 0.5 else places.imag).lt(rng.uniform(0, 1))
    if rng.random() < SIGNED:  # like the real part of a complex image
        wave = _places(image, rng) * complex(*rng.normal(size=2))
        image = image * (wave.real + rng.uniform(0, 2 * math.pi)).cos()
    return image


def _magnify(image: Tensor, factor: float) -> Tensor:
    height, width = image.shape[-2:]
    corner = image[..., : math.ceil(height / factor), : math.ceil(width / factor)]
    planes = corner.reshape(1, -1, *corner.shape[-2:])
    return interpolate(planes, (height, width), mode="bicubic").reshape(image.shape).clamp(0, 1)


def _places(image: Tensor, rng: Generator) -> Tensor:
    """Return each pixel's place as a complex number within ±1 ± i, turned by right angles."""
    rows, columns = (torch.linspace(-1, 1, side, device="cpu") for side in image.shape[-2:])
    return (rows[:, None] + 1j * columns) * 1j ** int(rng.integers(4))


def _phantom(image: Tensor, rng: Generator) -> Tensor:
    """Return a body with a rim and with organs on black, whose texture comes from the image."""
    places = _places(image, rng)
    softness = rng.uniform(0.3, 1.5) / max(image.shape[-2:])

    def depth(centre: complex, radius: float) -> Tensor:
        """About the distance to the outline of an uneven ellipse, positive inside it."""
        turned = (places - centre) * complex(torch.tensor(1j * rng.uniform(0, math.pi)).exp())
        turned = turned.real + 1j * turned.imag * rng.uniform(1, 1 + 0.5 / (radius + 0.2))
        lobes = (int(rng.integers(3, 9)) * turned.angle()).cos() * rng.uniform(0, 0.06)
        return radius + min(radius, 0.5) * lobes - turned.abs()

    def paint(canvas: Tensor, inside: Tensor, value: float) -> Tensor:
        return canvas + (value - canvas) * (inside / softness).sigmoid()

    radius = rng.uniform(0.7, 2.5)  # a large body is seen only in part
    body = depth(complex(max(0.0, radius - 0.9) * rng.uniform(0.7, 1.4)), radius)
    canvas = torch.full_like(body, rng.uniform(0.2, 0.6))
    for _ in range(rng.integers(2, 10)):
        organ = depth(complex(*rng.uniform(-0.8, 0.8, 2)), rng.uniform(0.05, 0.6))
        canvas = paint(canvas, organ, max(0.0, rng.uniform(-0.1, 0.9)))
    for layer in range(rng.integers(4), 0, -1):
        canvas = paint(canvas, layer * rng.uniform(0.06, 0.12) - body, rng.uniform(0, 1))
    texture = 1 + max(0.0, rng.uniform(-0.3, 2.5)) * (image - image.mean())
    return (paint(canvas, -body, 0.0) * texture).clamp(0, 1)
