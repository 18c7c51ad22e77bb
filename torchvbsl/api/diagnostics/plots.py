"""The checks' figures. Each shows the worst few summaries or parameters."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from torchvbsl.checks.normality import normal_quantiles
from torchvbsl.posterior.figures.plots import grid

_MOST_PANELS = 16
_BLUE, _PALE, _RED = "#1f6fb2", "#a9c8e4", "#c4342b"


def worst(severity: Tensor) -> list[int]:
    """The indices of the most severe entries, as many as a figure shows, in ascending order."""
    return sorted(severity.topk(min(len(severity), _MOST_PANELS)).indices.tolist())


def histograms(summaries: Tensor, observed: Tensor, labels: list[str], title: str) -> Figure:
    figure, panels = _panels(labels, f"{title}; observed in red")
    for axes, column, value in zip(panels, summaries.cpu().numpy().T, observed.tolist(), strict=True):
        low, lower, upper, high = np.quantile(column, [0.002, 0.1, 0.9, 0.998])
        if upper > lower:  # A heavy tail would squeeze the bulk into one bar.
            low, high = max(low, lower - 3 * (upper - lower)), min(high, upper + 3 * (upper - lower))
        values, counts = np.unique(column, return_counts=True)
        if len(values) <= 40:
            axes.vlines(values, 0, counts, color=_PALE, linewidth=3)
        else:
            axes.hist(column, 40, range=(low, high), color=_PALE)
        axes.axvline(value, color=_RED)
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
    return figure


def shifts(values: Tensor, errors: Tensor, labels: list[str]) -> Figure:
    figure, (axes,) = grid(1, 5.0, 1.0 + 0.25 * len(labels))
    axes.errorbar(values, range(len(labels)), xerr=2 * errors, fmt="o", color=_BLUE, markersize=4)
    axes.axvline(0, color=_RED, linewidth=1)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_title("The held-out rows' pull, within two standard errors", fontsize=9)
    return figure


def quantile_plots(summaries: Tensor, labels: list[str]) -> Figure:
    figure, panels = _panels(labels, "Gaussian summaries follow the red line")
    sd, mean = torch.std_mean(summaries.cpu(), 0)
    ordered = ((summaries.cpu() - mean) / sd.clamp_min(1e-300)).sort(0).values
    expected = normal_quantiles(len(ordered))
    for axes, column in zip(panels, ordered.T, strict=True):
        axes.plot(expected, column, ".", color=_BLUE, markersize=2, rasterized=True)
        axes.axline((0, 0), slope=1, color=_RED, linewidth=1)
    figure.supxlabel("Gaussian quantile", fontsize=9)
    figure.supylabel("simulated, in sds", fontsize=9)
    return figure


def noise_curve(sizes: list[int], sds: list[float], size: int, limit: float) -> Figure:
    figure, (axes,) = grid(1, 4.6, 3.0)
    axes.loglog(sizes, sds, "o-", color=_BLUE)
    axes.axhline(limit, color=_RED, linewidth=1, label="most that works well")
    axes.axvline(size, color="grey", linestyle=":", label=f"in use: {size:,}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="simulations a draw", ylabel="sd of the log-likelihood")
    axes.legend(fontsize=8, frameon=False)
    return figure


def reweighted(theta: Tensor, weights: Tensor, names: list[str], k: float) -> Figure:
    tail = f" (Pareto k {k:.2f})" if math.isfinite(k) else ""
    figure, panels = _panels(names, f"Fitted in blue; reweighted in red{tail}")
    for axes, column in zip(panels, theta.numpy().T, strict=True):
        _, edges, _ = axes.hist(column, 16, density=True, color=_PALE)
        axes.hist(column, edges, weights=weights.numpy(), density=True, histtype="step", color=_RED)
        axes.set(yticks=[])
        axes.spines["left"].set_visible(False)
    return figure


def rank_curves(ranks: Tensor, names: list[str]) -> Figure:
    """Plots the empirical distribution function of each parameter's ranks, less the uniform one."""
    figure, panels = _panels(names, "Calibrated ranks keep near the 95% band")
    levels = np.linspace(0, 1, 201)
    band = 1.96 * np.sqrt(levels * (1 - levels) / len(ranks))
    for axes, column in zip(panels, ranks.numpy().T, strict=True):
        axes.fill_between(levels, -band, band, color=_PALE, alpha=0.6, linewidth=0)
        axes.plot(levels, (column <= levels[:, None]).mean(1) - levels, color=_BLUE)
    figure.supxlabel("rank of the true value", fontsize=9)
    figure.supylabel("excess share below", fontsize=9)
    return figure


def _panels(labels: list[str], title: str) -> tuple[Figure, list]:
    figure, panels = grid(len(labels), 4.4 if len(labels) == 1 else 2.6, 2.8 if len(labels) <= 4 else 2.0)
    figure.suptitle(title, fontsize=10)
    for axes, label in zip(panels, labels, strict=True):
        axes.set_title(label, fontsize=9, parse_math=False)
    return figure, panels
