"""One round's row of the history, under its TensorBoard tags."""

import torch
from torch import Tensor

from torchvbsl.auto.sampling import Sampled
from torchvbsl.auto.state import State
from torchvbsl.priors.prior import Prior


def figures_of(sampled: Sampled, error: Tensor | None, state: State, prior: Prior) -> dict[str, float]:
    emulator, q = sampled.emulator, sampled.posterior
    unconstrained = q.fixed_draws(256)
    gaps = prior.log_prob(unconstrained) + emulator.log_likelihood(unconstrained) - q.log_prob(unconstrained)
    figures = {
        "lower_bound": float(gaps[gaps.isfinite()].mean()),
        "step_size": sampled.progress,
        "rejected_steps": 0,
        "pool/size": float(state.fitted),
        "pool/rejections": float(state.rejections),
        **emulator.figures(unconstrained),
    }
    if error is not None:
        figures["pool/mc_error"] = float(error.chunk(2)[0].max())
    if state.score is not None:
        figures["pool/held_out_score"] = state.score
    return figures | moment_figures(sampled.draws, prior)


def moment_figures(draws: Tensor, prior: Prior) -> dict[str, float]:
    """Each parameter's mean and sd under its TensorBoard tag, from `[n, dim]` unconstrained draws."""
    figures: dict[str, float] = {}
    sds, means = torch.std_mean(prior.map.to_parameters(draws), 0)
    for kind, values in (("mean", means), ("sd", sds)):
        figures |= {f"{kind}/{name}": v for name, v in zip(prior.map.names, values.tolist(), strict=True)}
    return figures
