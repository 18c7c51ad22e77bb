"""Functions of symmetric matrices that never wait for a GPU, as `torch.linalg.eigh` does for its status."""

import torch
from torch import Tensor

_ROOT_RIDGE = 1e-15
_ROOT_ITERATIONS = 48
"""Enough iterations to raise an eigenvalue from the ridge to 1, since each multiplies it by up to 2.25."""


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues `[n]`, in any order, and eigenvectors `[n, n]` of a small symmetric matrix."""
    if matrix.is_cpu:
        return torch.linalg.eigh(matrix)
    # In Jacobi's method, round k rotates the disjoint pairs with i + j = k. Sweeps converge quadratically.
    size = len(matrix)
    index = torch.arange(size, device=matrix.device)
    rounds = ((index[:, None] + index) % size == index[:, None, None]).triu(1).unbind()
    axes = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    for pairs in rounds * (4 + size.bit_length()):
        values = matrix.diagonal()
        angles = (2 * matrix / (values - values[:, None])).atan().nan_to_num() * pairs / 2
        angles = angles - angles.mT
        rotation = angles.sin() + angles.sum(1).cos().diag()
        matrix, axes = rotation.mT @ matrix @ rotation, axes @ rotation
    return matrix.diagonal(), axes


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a positive semidefinite `[n, n]` matrix in float64."""
    if matrix.is_cpu:
        values, axes = torch.linalg.eigh(matrix)
        return (axes * values.clamp_min(0).sqrt()) @ axes.mT
    # This is the coupled Newton-Schulz iteration. The ridge lifts eigenvalues that rounding made negative.
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    norm = matrix.trace()
    root, inverse_root = matrix / norm + _ROOT_RIDGE * identity, identity
    for _ in range(_ROOT_ITERATIONS):
        correction = torch.addmm(identity, inverse_root, root, beta=1.5, alpha=-0.5)
        root, inverse_root = root @ correction, correction @ inverse_root
    return norm.sqrt() * root
