"""The checks that a fit's own simulations answer, at no further cost."""

import dataclasses
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import plots, predictive
from torchvbsl.api.diagnostics.examination import is_emulated
from torchvbsl.api.diagnostics.importance import Importance, judge_importance
from torchvbsl.api.diagnostics.normality import judge_normality
from torchvbsl.api.diagnostics.results import Check, by_label
from torchvbsl.checks.importance import reweight
from torchvbsl.checks.normality import FEWEST_ROWS
from torchvbsl.posterior import Posterior
from torchvbsl.problem.observation import summarize_observed
from torchvbsl.simulation.job import Job


def kept_rows_for(posterior: Posterior | None, job: Job, data: Tensor) -> dict[str, Any] | None:
    """The posterior's kept rows, if these data and this summary give the summaries that it was fitted to."""
    kept = None if posterior is None else posterior.kept_rows
    if kept is None or data.numel() != math.prod(kept["row_shape"]):
        return None
    job = dataclasses.replace(job, row_shape=kept["row_shape"])
    _, observed = summarize_observed(job, data, kept["dtype"])
    fitted = kept["all_observed"]
    is_same = observed.shape == fitted.shape and torch.allclose(observed.cpu(), fitted, 1e-5, 0.0, True)
    return kept if is_same else None


class FromKeptRows:
    """The checks on the simulations that a fit kept. Each returns None if those are too few for it."""

    def __init__(self, posterior: Posterior, kept: dict[str, Any]) -> None:
        self._posterior, self._kept = posterior, kept

    def prior_predictive(self) -> Check | None:
        found = self._predictive("prior_predictive")
        return found and predictive.judge_prior_predictive(found)

    def posterior_predictive(self) -> Check | None:
        found = self._predictive("posterior_predictive")
        return found and predictive.judge_posterior_predictive(found)

    def normality(self) -> Check | None:
        """Judges a regression emulator's draws at a central θ, or else the posterior predictive rows."""
        kept = self._kept
        pools = [
            kept[key]
            for key in ("at_centre", "posterior_predictive")
            if len(kept.get(key, ())) >= FEWEST_ROWS
        ]
        if not pools:
            return None
        return judge_normality(pools[0], kept["observed"], kept["labels"], not is_emulated(self._posterior))

    def noise(self) -> None:
        """Returns None: the check needs many rows at one θ, and the default method simulates one at each."""

    def importance(self) -> Check | None:
        """The importance check, with the emulator's noise-free likelihood in place of the synthetic one."""
        if "log_weights" not in self._kept:
            return None
        theta, log_weights = (
            self._kept["theta"],
            self._kept["log_weights"].nan_to_num(-math.inf, -math.inf, -math.inf),
        )
        return judge_importance(Importance(theta, 0.0, reweight(theta, log_weights)), self._posterior.names)

    def held_out(self) -> Check | None:
        """The fit's last test of its emulator, on rows that the emulator had not seen."""
        if "held_out" not in self._kept:
            return None
        rows, (shifts, errors) = self._kept["held_out_rows"], self._kept["held_out"]
        names = self._posterior.names[: len(shifts) // 2]
        figures = {
            "simulations": rows,
            "shift_in_sds": by_label(names, shifts.chunk(2)[0]),
            "shift_error": by_label(names, errors.chunk(2)[0]),
            "sd_ratio": by_label(names, shifts.chunk(2)[1].exp()),
        }
        labels = [f"{kind} of {name}" for kind in ("mean", "log sd") for name in names]
        scores = (shifts / errors).abs().nan_to_num()
        shown, worst = plots.worst(scores), int(scores.argmax())
        draw = partial(plots.shifts, shifts[shown], errors[shown], [labels[index] for index in shown])
        if self._kept["agreed"]:
            sentence = (
                f"{rows:,} simulations that the emulator had not seen show no fault in it beyond chance."
            )
            return Check(True, sentence, figures, draw)
        sentence = (
            f"Simulations that the emulator had not seen would move the {labels[worst]} by "
            f"{float(shifts[worst]):+.2f} (standard error {float(errors[worst]):.2f}): fit for longer."
        )
        return Check(False, sentence, figures, draw)

    def _predictive(self, name: str) -> predictive.Predictive | None:
        kept, rows = self._kept, self._kept[name]
        rows = rows[rows.isfinite().all(1)]
        if len(rows) < predictive.FEWEST_ROWS:
            return None
        return predictive.Predictive(rows[:, :0], rows, kept["observed"], kept["resolution"], kept["labels"])
