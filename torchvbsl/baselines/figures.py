"""The figures that a sampler records at each iteration."""

from torch import Tensor

from torchvbsl.priors.parameter_map import ParameterMap


def moment_figures(
    mapping: ParameterMap, unconstrained: Tensor, weights: Tensor | None = None
) -> dict[str, float]:
    """Each parameter's mean and sd in the user's units, from `[n, p]` draws."""
    theta = mapping.to_parameters(unconstrained)
    weights = theta.new_ones(len(theta)) if weights is None else weights
    weights = weights / weights.sum()
    mean = weights @ theta
    moments = {"mean": mean, "sd": (weights @ (theta - mean).square()).sqrt()}
    return {
        f"{kind}/{name}": value
        for kind, values in moments.items()
        for name, value in zip(mapping.names, values.tolist(), strict=True)
    }
