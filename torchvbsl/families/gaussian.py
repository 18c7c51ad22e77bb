"""The base of the Gaussian families: their moments, and the checks on a starting point."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvbsl.devices import all_finite
from torchvbsl.families.base import Family
from torchvbsl.families.whitening import Whitening

Device = torch.device | str | int | None


class GaussianFamily(Family):
    """A family whose members are all Gaussian."""

    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean `[dim]` and a square root `[dim, dim]` of the covariance, both differentiable.

        `loc + z @ scale.T` is a draw if `z` is standard normal, and `fisher_coordinates` measures in that
        same `z`. A diagonal family gives its sds, `[dim]`, in place of the matrix.
        """

    def whitening(self) -> Whitening:
        return Whitening(*self.moments())

    def _vector(self, name: str, value: Tensor) -> Tensor:
        return self._checked(name, value, (self.dim,))

    def _scale_tril(self, value: Tensor) -> Tensor:
        scale_tril = self._checked("scale_tril", value, (self.dim, self.dim))
        if scale_tril.triu(1).any() or not scale_tril.diagonal().all():
            raise ValueError(
                "scale_tril must be lower triangular with no zero on its diagonal. "
                "For a covariance matrix, pass torch.linalg.cholesky(covariance)."
            )
        return scale_tril

    def _sds(self, value: Tensor | float) -> Tensor:
        """The checked sds `[dim]`, from a vector of them or from one number for all."""
        sds = torch.as_tensor(value, dtype=torch.float64, device=next(self.parameters()).device)
        sds = self._vector("scale", sds.expand(self.dim) if sds.ndim == 0 else sds)
        if not (sds > 0).all():
            raise ValueError(f"scale holds sds and must be positive, but its least is {sds.min().item()}.")
        return sds

    def _checked(self, name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
        device = next(self.parameters()).device
        tensor = torch.as_tensor(value, dtype=torch.float64, device=device).detach()
        if tensor.shape != shape:
            raise ValueError(
                f"{name} must have shape {list(shape)} for dim={self.dim}, but has {list(tensor.shape)}."
            )
        if not all_finite([tensor]):
            raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
        return tensor

    @torch.no_grad()
    def _assign(self, values: Sequence[Tensor]) -> None:
        parameters = list(self.parameters())
        rounded = [value.to(p.dtype) for value, p in zip(values, parameters, strict=True)]
        if not self.is_valid(rounded):
            raise ValueError(
                f"{type(self).__name__} cannot hold this Gaussian in {parameters[0].dtype}: its scales or "
                "correlations are too extreme. Use CholeskyGaussian in float64, or rescale the variables."
            )
        for parameter, value in zip(parameters, rounded, strict=True):
            parameter.copy_(value)


def prototype(start: Sequence[Tensor | float | None], dtype: torch.dtype | None, device: Device) -> Tensor:
    """An empty tensor with the dtype and device asked for, else those of `start`, else torch's defaults."""
    tensors = [value for value in start if isinstance(value, Tensor)]
    if dtype is None:
        dtypes = {tensor.dtype for tensor in tensors} & {torch.float32, torch.float64}
        dtype = max(dtypes, key=lambda d: d.itemsize, default=torch.get_default_dtype())
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, but is {dtype}.")
    if device is None and tensors:
        device = tensors[0].device
    return torch.empty(0, dtype=dtype, device=device)
