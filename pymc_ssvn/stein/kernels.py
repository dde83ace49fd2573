"""Kernels, reduced to the three sums over particles that the flows need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist, pdist

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import square_root


class Interaction(Protocol):
    """How N particles feel each other through a kernel k."""

    gram: Array  # k(z_m, z_n)

    @property
    def repulsion(self) -> Array:
        """The mean over n of ∇₂k(z_m, z_n), for each m."""

    @property
    def gradient_blocks(self) -> Array:
        """The mean over n of ∇₁k(z_m, z_n) ∇₁k(z_m, z_n)ᵀ, for each m."""


class GaussianKernel:
    """k(x, y) = exp(-|(x - y) R|² / 2), where R Rᵀ is the metric over the bandwidth."""

    def __init__(self, position: Array, root: Array) -> None:
        scaled = (position - np.median(position, axis=0)) @ root
        self.gram = np.exp(-0.5 * np.minimum(cdist(scaled, scaled, "sqeuclidean"), 1400))
        self.gram[self.gram < 1e-30] = 0  # products of these would be denormal, and slow
        self._pull = scaled @ root.T  # ∇₂k(z_m, z_n) = k(z_m, z_n) (pull_m - pull_n)
        # Without the diagonal, which adds nothing, the expansions below lose less to rounding.
        self._others = self.gram - np.eye(len(position))

    @cached_property
    def repulsion(self) -> Array:
        pull, weights = self._pull, self._others
        return (weights.sum(axis=1)[:, None] * pull - weights @ pull) / len(pull)

    @cached_property
    def gradient_blocks(self) -> Array:
        pull, weights = self._pull, self._others**2 / len(self._pull)
        outer = pull[:, :, None] * pull[:, None, :]
        cross = pull[:, :, None] * (weights @ pull)[:, None, :]
        smoothed = (weights @ outer.reshape(len(pull), -1)).reshape(outer.shape)
        return weights.sum(axis=1)[:, None, None] * outer - cross - cross.mT + smoothed


class FourierFeatures:
    """The mean of cos(wᵀ(x - y)) over random frequencies w, which tends to the Gaussian kernel."""

    def __init__(self, position: Array, root: Array, frequencies: Array) -> None:
        self._frequencies = frequencies @ root.T
        phase = (position - position.mean(axis=0)) @ self._frequencies.T
        self._cos, self._sin = (f(phase) / np.sqrt(len(frequencies)) for f in (np.cos, np.sin))
        self.gram = self._cos @ self._cos.T + self._sin @ self._sin.T

    @cached_property
    def repulsion(self) -> Array:
        sines = self._sin * self._cos.mean(axis=0) - self._cos * self._sin.mean(axis=0)
        return sines @ self._frequencies

    @cached_property
    def gradient_blocks(self) -> Array:
        blocks = []
        for axis in self._frequencies.T:
            half = (self._sin * axis) @ self._cos.T
            blocks.append(half - half.T)
        gradients = np.stack(blocks, axis=1)
        return gradients @ gradients.mT / len(self.gram)


@dataclass(frozen=True)
class Kernel:
    """A choice of metric, bandwidth and shape."""

    curvature_metric: bool = True
    bandwidth: float | Callable[[Array], float] | None = None  # None stands for the dimension
    frequencies: Array | None = None  # standard normal rows, for Fourier features

    def __call__(self, position: Array, curvature: Array | None = None) -> Interaction:
        dim = position.shape[1]
        root = np.eye(dim)
        if self.curvature_metric and curvature is not None:
            root = square_root(curvature.mean(axis=0))
        bandwidth = self.bandwidth or dim
        root = root / np.sqrt(bandwidth(position @ root) if callable(bandwidth) else bandwidth)
        if self.frequencies is None:
            return GaussianKernel(position, root)
        return FourierFeatures(position, root, self.frequencies)


def median_bandwidth(position: Array) -> float:
    """The bandwidth at which the kernel is 1/(N + 1) for the median pair of particles."""
    return float(np.median(pdist(position, "sqeuclidean")) / (2 * np.log1p(len(position)))) or 1.0
