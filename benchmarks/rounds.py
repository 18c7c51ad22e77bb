"""Draws the picture of the default method's rounds, on a curved posterior that quadrature can give.

python benchmarks/rounds.py docs/figures/default_method.png
"""

import sys
from unittest.mock import patch

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

import torchvbsl
from torchvbsl.auto.validation import Validation

OBSERVED, NOISE, PRIOR_SD = torch.tensor([0.0, 0.7]), torch.tensor([0.15, 0.4]), 2.0


def expected(theta: Tensor) -> Tensor:
    return torch.stack([theta[:, 1] - theta[:, 0] ** 2, theta[:, 0]], 1)


def main() -> None:
    rounds, assess = [], Validation.assess

    def noting(self, state, rows, sampled):
        rounds.append((rows.natural(rows.unconstrained), rows.natural(sampled.draws)))
        return assess(self, state, rows, sampled)

    prior = dict.fromkeys("ab", Normal(0.0, PRIOR_SD))
    with patch.object(Validation, "assess", noting):
        torchvbsl.fit(
            lambda t: expected(t) + NOISE * torch.randn_like(t), prior, OBSERVED, seed=0, progress=False
        )
    axis = torch.linspace(-3, 4, 400)
    grid = torch.cartesian_prod(axis, axis)
    misfit = ((expected(grid) - OBSERVED) / NOISE).square().sum(1) + (grid / PRIOR_SD).square().sum(1)
    mass = (-misfit / 2).softmax(0)
    ordered = mass.sort().values
    level = float(ordered[(ordered.cumsum(0) < 0.05).sum()])
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for axes, number in zip(figure.subplots(1, 3, sharey=True), (0, 2, len(rounds) - 1), strict=True):
        rows, draws = rounds[number]
        axes.plot(*rows.T, ".", color="0.65", markersize=3, label="simulations so far")
        axes.plot(*draws[:400].T, ".", color="#1f6fb2", markersize=2, label="the emulator's posterior")
        axes.contour(axis, axis, mass.view(400, 400).T, [level], colors="#d55e00", linewidths=1.3)
        axes.plot([], [], color="#d55e00", label="95% of the exact posterior")
        axes.set(xlim=(-2.5, 2.5), ylim=(-2, 4), xlabel="a", title=f"Round {number + 1}: {len(rows):,} rows")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("b")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=3)
    figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
