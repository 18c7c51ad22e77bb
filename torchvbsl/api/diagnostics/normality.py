"""How Gaussian each summary is, at one central theta."""

from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.results import Check, by_label, too_few
from torchvbsl.checks.normality import FEWEST_ROWS, measure_normality, normality_sentence


def judge_normality(summaries: Tensor, observed: Tensor | None, labels: list[str], assumed: bool) -> Check:
    """Judges `[n, d]` summaries. If the likelihood has not `assumed` them Gaussian, a departure passes."""
    summaries = summaries[summaries.isfinite().all(1)]
    if len(summaries) < FEWEST_ROWS:
        return too_few(len(summaries), FEWEST_ROWS)
    found = measure_normality(summaries, observed)
    figures = {"simulations": found.rows, "pull": found.pull} | {
        name: by_label(labels, getattr(found, name)) for name in ("skewness", "excess_kurtosis", "distance")
    }
    shown = plots.worst(found.distance)

    def draw() -> plots.Figure:
        return plots.quantile_plots(summaries[:, shown], [labels[index] for index in shown])

    warning = normality_sentence(found, labels)
    if warning is None:
        return Check(
            True, "Each summary is close enough to Gaussian for the Gaussian likelihood.", figures, draw
        )
    if assumed:
        return Check(False, warning, figures, draw)
    sentence = (
        "Some summaries are far from Gaussian, so keep to this likelihood, which does not need them to be."
    )
    return Check(True, sentence, figures, draw)
