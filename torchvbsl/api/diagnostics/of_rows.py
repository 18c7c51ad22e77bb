"""The checks of a fit of trials or groups. They simulate whole tables like the observed one."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.calibration import judge_calibration, ranks_in_fits
from torchvbsl.api.diagnostics.results import Check, by_label
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.predictive import simulated_rows
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.trials import read_trials
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import as_rows_of_summaries
from torchvbsl.simulation.seeds import seed_globals

CHECKS = ("prior_predictive", "posterior_predictive")
FEWEST_TABLES, _MOST_TABLES = 40, 400
_MOST_NUMBERS = 16
_ROWS_A_CALL = 2**16


class TableChecks:
    """The predictive and calibration checks of data with a row for each trial or group."""

    def __init__(
        self,
        posterior: Posterior,
        simulator: Callable[..., Any],
        observed: Any,
        summary: Callable[..., Any] | None,
        run: Run,
    ) -> None:
        self._posterior, self._simulator, self._summary, self._run = posterior, simulator, summary, run
        self._inputs, (self._form, self._observed) = posterior.inputs, read_trials(observed)
        if len(self._observed) != self._inputs.trials:
            raise ValueError(
                f"The posterior is of {self._inputs.trials} rows, and observed has {len(self._observed)}."
            )

    def predictive(self, name: str, allowance: int) -> Check:
        """Checks whether the observed table's statistics lie among those of simulated tables."""
        count, is_prior = min(allowance // len(self._observed), _MOST_TABLES), name == "prior_predictive"
        if count < FEWEST_TABLES:
            return Check(
                None,
                f"This check takes {FEWEST_TABLES * len(self._observed):,} simulations: "
                "name it in checks, or raise max_simulations.",
            )
        named = self._statistics(
            torch.cat([self._observed[None].cpu(), self._tables(self._draws(count, is_prior))])
        )
        labels, values = list(named), torch.stack(list(named.values()), 1)
        kept = (
            (values.isfinite().double().mean(0) > 0.9) & values[0].isfinite() & (values != values[0]).any(0)
        )
        labels, observed, made = [labels[i] for i in kept.nonzero()[:, 0]], values[0, kept], values[1:, kept]
        scores = (observed - made.nanmean(0)) / (made - made.nanmean(0)).square().nanmean(0).sqrt()
        # Each statistic is judged alone, since some are combinations of others.
        faults = [
            label
            for i, label in enumerate(labels)
            if mismatch_warning(made[:, i, None], observed[i, None], 0 * observed[:1], [label])
        ]
        source, shown = "prior" if is_prior else "posterior", plots.worst(scores.abs().nan_to_num())
        sentence = (
            f"Data simulated from the {source} cannot reproduce {', '.join(faults[:6])}. "
            f"Revise the {'prior or the ' * is_prior}model."
            if faults
            else f"In {len(labels)} statistics, the data are like {count} tables simulated from the {source}."
        )
        draw = partial(
            plots.histograms, made[:, shown].nan_to_num(), observed[shown], [labels[i] for i in shown], source
        )
        return Check(not faults, sentence, {"sds_from_the_mean": by_label(labels, scores)}, draw)

    def calibration(self, fits: int, prior: Any, settings: Mapping[str, Any]) -> Check:
        """Checks the calibration of the parameters outside the groups, on tables simulated from the prior."""
        posterior, inputs, truths = self._posterior, self._inputs, self._draws(fits, True)
        names, groups = posterior.upper_names, inputs.groups
        data_sets = [self._form.batch(table) for table in self._tables(truths)]
        own = {
            "simulator": self._simulator,
            "prior": prior,
            "summary": self._summary,
            "conditions": inputs.conditions,
        }
        own |= {
            "named": inputs.layout is not None,
            "trials": groups is None or len(groups.of_rows) > len(groups.labels),
        }
        own |= (
            {}
            if groups is None
            else {"groups": [groups.labels[number] for number in groups.of_rows.tolist()]}
        )
        upper = truths[:, [posterior.names.index(name) for name in names]]
        return judge_calibration(
            ranks_in_fits(list(upper), data_sets, names, self._run, own | dict(settings))
        )

    def _draws(self, count: int, is_prior: bool) -> Tensor:
        seed_globals(self._run.next_seed(), self._inputs.usable_device)
        draws = self._posterior.prior_draws if is_prior else self._posterior.sample(count)
        if draws is None or len(draws) < count:
            raise ValueError(
                f"This posterior keeps too few draws from its prior for {count} simulated data sets."
            )
        return draws[torch.randperm(len(draws), device="cpu")[:count]]

    def _tables(self, theta: Tensor) -> Tensor:
        """A simulated table for each row of `theta`, `[B, rows, ...]`, counted against the budget."""
        tables = []
        for part in theta.split(max(1, _ROWS_A_CALL // len(self._observed))):
            self._run.budget.require(len(part) * len(self._observed))
            tables.append(simulated_rows(self._simulator, part, self._inputs, self._form))
            self._run.spend(len(part) * len(self._observed))
        return torch.cat(tables)

    def _statistics(self, tables: Tensor) -> dict[str, Tensor]:
        """Each column's mean, sd, quantiles, trends with the conditions and spread over groups, by table."""
        rows, (count, size), groups = tables.flatten(0, 1), tables.shape[:2], self._inputs.groups
        if self._summary is not None:
            rows = as_rows_of_summaries(self._summary(self._form.batch(rows)), len(rows))
        rows = rows.reshape(count, size, -1).double()
        rows = rows.masked_fill(~(rows.isfinite() & rows[0].isfinite()), math.nan)
        labels = (self._summary is None and self._form.labels()) or [
            f"number {i}" for i in range(rows.shape[2])
        ]
        found, conditions = dict[str, Tensor](), self._inputs.conditions
        for column in range(0, len(labels), 1 + len(labels) // _MOST_NUMBERS):
            values, label = rows[:, :, column], labels[column]
            centred = values - values.nanmean(1, True)
            found |= {
                f"the mean of {label}": values.nanmean(1),
                f"the sd of {label}": centred.square().nanmean(1).sqrt(),
            }
            found |= {
                f"the {level:.0%} quantile of {label}": values.nanquantile(level, 1)
                for level in (0.05, 0.5, 0.95)
            }
            for index, known in enumerate(() if conditions is None else conditions.reshape(size, -1).T):
                found[f"the trend of {label} with condition {index}"] = (
                    centred * (known - known.mean())
                ).nanmean(1)
            if groups is not None and size > len(groups.labels):
                sums = values.new_zeros(count, len(groups.labels)).index_add_(
                    1, groups.of_rows, centred.nan_to_num()
                )
                found[f"the spread of the groups' means of {label}"] = (sums / groups.of_rows.bincount()).std(
                    1
                )
        return found
