"""`Posterior`, the result of `fit`, and the function that loads a saved one."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_count
from torchvbsl.data.arrays import as_numbers
from torchvbsl.posterior.approximations import Approximation, Draws, decode
from torchvbsl.posterior.arviz_export import to_arviz
from torchvbsl.posterior.figures.overlays import other_columns, prior_columns, true_values
from torchvbsl.posterior.kept_likelihood import KeptLikelihood
from torchvbsl.posterior.mode import find_mode
from torchvbsl.posterior.other_prior import refuse_other_model, under_prior
from torchvbsl.posterior.predictive import (
    Inputs,
    observed_fields,
    predict,
    predicted_fields,
    predicted_summaries,
)
from torchvbsl.posterior.sensitivity import sensitivities
from torchvbsl.posterior.transform_files import NotStorable
from torchvbsl.priors.prior import Prior
from torchvbsl.run.run import InferenceWarning
from torchvbsl.simulation.seeds import globals_preserved, seed_globals
from torchvbsl.storage.versioned import load_versioned, save_versioned

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

VERSION = 3
_UNSAVED = ("observed", "pending_evidence", "seconds")
_ARVIZ_CHAINS, _ARVIZ_DRAWS = 4, 1000


@dataclass(eq=False, repr=False)
class Posterior:
    """A posterior in the user's own units, on the CPU and in the prior's dtype."""

    approximation: Approximation
    converged: bool
    num_simulations: int = 0
    warnings: list[str] = field(default_factory=list)
    method: str = ""
    seed: int | None = None
    mc_error: Tensor | None = None
    """`[p]`: the Monte Carlo error of each mean, as a fraction of that parameter's posterior sd."""
    details: dict[str, Any] = field(default_factory=dict)
    """What the method chose and found, as plain values."""
    history: list[dict[str, float]] = field(default_factory=list)
    """One row of figures for each iteration."""
    num_reused: int = 0
    """The number of stored simulations that the fit used, beside the `num_simulations` that it ran."""
    proposal: Approximation | None = None
    """The distribution that `propose` draws from. None: the posterior itself."""
    notices: list[str] = field(default_factory=list)
    """Sentences that, unlike `warnings`, ask nothing of the user."""
    evidence: dict[str, Any] | None = None
    """The log evidence's `value` and `error`, and the observed `summaries` that it refers to."""
    prior_draws: Tensor | None = None
    angles: list[str] = field(default_factory=list)
    """The names of the parameters that are angles, and so wrap around."""
    inputs: Inputs = field(default_factory=Inputs)
    observed: Any = None
    """The observed data, as they were given. They are not saved."""
    pending_evidence: Callable[[], dict[str, Any] | None] | None = None
    """Computes a costly `evidence` when it is first asked for, or when the posterior is saved."""
    grade: str = ""
    """The accuracy promised: "converged", "good", "rough" or "none". If empty, it follows `converged`."""
    mc_error_sd: Tensor | None = None
    """`[p]`: the relative error of each sd."""
    simulations_needed: int | None = None
    """About how many more simulations the fit needs to converge. None if more cannot help, or if unknown."""
    kept_rows: dict[str, Any] | None = None
    """Some of the fit's own simulations and checks, which `diagnose` uses before it simulates."""
    likelihood: KeptLikelihood | None = None
    """The fitted emulator and the observed summaries, which `with_prior` uses."""
    seconds: float | None = None
    """How long the call of `fit` took, without its report or a comparison to a reference. It is not saved."""

    def __post_init__(self) -> None:
        self.grade = self.grade or ("converged" if self.converged else "none")
        self.simulations_needed = 0 if self.converged else self.simulations_needed

    def settled_evidence(self) -> dict[str, Any] | None:
        """The `evidence`, computed now if it was pending."""
        if self.pending_evidence is not None:
            self.evidence, self.pending_evidence = self.pending_evidence(), None
        return self.evidence

    def __getstate__(self) -> dict[str, Any]:
        self.settled_evidence()
        return vars(self)

    @property
    def names(self) -> list[str]:
        return list(self.approximation.names)

    @cached_property
    def reference_draws(self) -> Tensor:
        """The fixed `[n, p]` float64 draws behind `mean`, `stddev`, `summary` and `plot`."""
        return self.approximation.reference_draws()

    @property
    def mean(self) -> Tensor:
        return self.reference_draws.mean(0).to(self.approximation.dtype)

    @property
    def stddev(self) -> Tensor:
        return self.reference_draws.std(0).to(self.approximation.dtype)

    @cached_property
    def mode(self) -> Tensor:
        """`[p]`: where the density is highest, in the user's own units."""
        return find_mode(self.approximation, self.reference_draws).to(self.approximation.dtype)

    @property
    def log_evidence(self) -> float | None:
        """The log marginal density of the observed summaries, in the user's units. None if unavailable."""
        return (self.settled_evidence() or {}).get("value")

    @property
    def log_evidence_error(self) -> float | None:
        return (self.settled_evidence() or {}).get("error")

    def draws(self, count: int = 1000) -> "DataFrame":
        """A table of `count` draws with a column for each name, from torch's global generator."""
        import pandas as pd

        check_count("The number of draws", count)
        return pd.DataFrame(self.sample(count).numpy(), columns=self.names)

    def predict(
        self, simulator: Callable[..., Any], count: int = 1000, noise: Any = None, observed: Any = None
    ) -> Any:
        """A simulated data set at each of `count` draws, from torch's global generator.

        Arrays come as one tensor `[count, ...]`, a batched simulator's fields as it returned them, and
        anything else as a list. The simulator gets θ on the fit's device, and the result is on the CPU.
        The fit's `noise` is added. For that, a saved posterior needs the `noise` function again, and also
        `observed` if the data had labels.
        """
        check_count("The number of data sets", count)
        observed = self.observed if observed is None else observed
        return predict(simulator, self.sample(count), self.inputs.with_noise(noise), observed)

    def plot_predictive(
        self,
        simulator: Callable[..., Any],
        observed: Any = None,
        count: int = 200,
        noise: Any = None,
        summary: Callable[..., Any] | None = None,
        summary_names: Sequence[str] | None = None,
    ) -> "Figure":
        """Plots `count` simulated data sets over the observed one, with panels for each of its parts.

        With a `summary`, which need not be the fit's, each panel shows one of the summaries instead.
        """
        from torchvbsl.posterior.figures.predictive import predictive_figure, summaries_figure

        check_count("The number of data sets", count)
        drawn = self.sample(count), self.inputs.with_noise(noise), self._observed_or(observed)
        if summary is not None:
            return summaries_figure(*predicted_summaries(simulator, summary, *drawn, summary_names))
        return predictive_figure(
            predicted_fields(simulator, *drawn), unordered=self.inputs.trials is not None
        )

    def _observed_or(self, observed: Any) -> Any:
        if observed is None and self.observed is None:
            raise ValueError("A saved posterior holds no data. Pass the observed data too.")
        return self.observed if observed is None else observed

    def sample(self, sample_shape: Sequence[int] | int = ()) -> Tensor:
        """Draws from torch's global generator. `sample((n,))` gives `[n, p]`."""
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        return self.approximation.sample(math.prod(shape)).reshape(*shape, len(self.names))

    @property
    def simulator_names(self) -> list[str]:
        """The parameters that the simulator gets: all but those that the `noise` function takes."""
        return self.names if self.inputs.noise is None else [self.names[i] for i in self.inputs.noise.columns]

    def propose(self, count: int) -> Tensor:
        """Points to simulate next, wider than the posterior, with a column for each of `simulator_names`.

        The `count` rows come from torch's global generator.
        """
        check_count("The number of proposals", count)
        theta = (self.proposal or self.approximation).sample(count)
        return theta if self.inputs.noise is None else theta[:, self.inputs.noise.columns]

    def with_prior(self, prior: Any) -> "Posterior":
        """The posterior under another prior over the same parameters, without simulating.

        Its grade is "none" if the new posterior lies where the fit made few simulations.
        """
        if self.likelihood is None or self.mc_error is None or self.mc_error_sd is None:
            raise ValueError(
                "This posterior holds no emulator. The default method keeps one once it has reached the "
                "posterior, for continuous parameters without groups. Fit again with the new prior."
            )
        with torch.device("cpu"):
            other, error = Prior(prior, "cpu"), torch.cat([self.mc_error, self.mc_error_sd])
            refuse_other_model(other, self.names, self.inputs)
            fields = under_prior(self.likelihood, other, error, self.grade)
        for sentence in fields["warnings"]:
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
        fields |= {key: [*getattr(self, key), *fields[key]] for key in ("warnings", "notices")}
        fields |= dict.fromkeys(
            ("proposal", "evidence", "pending_evidence", "kept_rows", "simulations_needed")
        )
        details: dict[str, Any] = {
            key: self.details[key] for key in ("emulator", "learned_summaries") if key in self.details
        }
        converged, reused = (
            self.converged and fields["grade"] == self.grade,
            self.num_simulations + self.num_reused,
        )
        return replace(
            self,
            **fields,
            converged=converged,
            num_simulations=0,
            num_reused=reused,
            history=[],
            details=details,
        )

    def log_prob(self, theta: Any) -> Tensor:
        """The log density, `[..., p]` to `[...]`: minus infinity outside the prior's support.

        A posterior that is only a set of draws has no density, and raises `TypeError`.
        """
        values = (theta if isinstance(theta, Tensor) else as_numbers(theta, "theta")).cpu()
        size = len(self.names)
        if values.shape[-1:] != (size,):
            raise ValueError(f"theta must have shape [..., {size}], not {tuple(values.shape)}.")
        log_prob = self.approximation.log_prob(values.reshape(-1, size))
        return log_prob.reshape(values.shape[:-1]).to(self.approximation.dtype)

    def statistics(self, interval: float = 0.9) -> dict[str, dict[str, float]]:
        """`summary()` as plain dicts by parameter name, without the contraction."""
        if isinstance(interval, bool) or not isinstance(interval, Real) or not 0 < interval < 1:
            raise ValueError(f"interval must be a share between 0 and 1, such as 0.9, not {interval!r}.")
        draws, levels = self.reference_draws, [(1 - interval) / 2, 0.5, (1 + interval) / 2]
        columns = {"mean": draws.mean(0), "sd": draws.std(0)}
        quantiles = draws.quantile(draws.new_tensor(levels), dim=0)
        columns |= {f"q{100 * level:02.6g}": values for level, values in zip(levels, quantiles, strict=True)}
        errors = {"mc_error": self.mc_error, "mc_error_sd": self.mc_error_sd}
        columns |= {name: values for name, values in errors.items() if values is not None}
        rows = {name: {k: float(v[i]) for k, v in columns.items()} for i, name in enumerate(self.names)}
        for name in self.angles:
            centre = (1j * draws[:, self.names.index(name)]).exp().mean()
            spread = float(-2 * centre.abs().log()) ** 0.5
            rows[name] |= {"circular_mean": float(centre.angle()), "circular_sd": spread}
        return rows

    def summary(self, interval: float = 0.9) -> "DataFrame":
        """A table of each parameter's mean, sd, median, central `interval`, errors and `contraction`.

        The contraction is one minus the ratio of the posterior's variance to the prior's.
        """
        import pandas as pd

        table = pd.DataFrame.from_dict(self.statistics(interval), orient="index")
        if self.prior_draws is not None:
            table["contraction"] = (
                1 - self.reference_draws.var(0) / self.prior_draws.double().var(0)
            ).numpy()
        return table

    def sensitivity(
        self,
        simulator: Callable[..., Any] | None = None,
        summary: Callable[..., Any] | None = None,
        *,
        signed: bool = False,
        count: int = 2000,
        observed: Any = None,
        noise: Any = None,
    ) -> "DataFrame":
        """A table of how much each summary (a row) says about each parameter (a column).

        An entry is how far the parameter's mean moves, in posterior sds, when that summary alone changes by
        one sd of its own noise: from 0 to about 1. `signed` keeps the direction. The default method needs
        no arguments. After any other, pass the model, which is then simulated `count` times.
        """
        import pandas as pd

        kept = self.kept_rows or {}
        if simulator is not None:
            check_count("The number of data sets", count)
            theta, inputs = self.sample(count), self.inputs.with_noise(noise)
            labels, _, rows = predicted_summaries(
                simulator, summary, theta, inputs, self._observed_or(observed)
            )
        elif "predictive_theta" in kept:
            theta, rows = kept["predictive_theta"], kept["posterior_predictive"]
            labels = [re.sub(r"^summary \d+ \((.*)\)$", r"\1", label) for label in kept["labels"]]
        else:
            raise ValueError("This posterior holds no simulated summaries. Pass the simulator and summary.")
        moves = sensitivities(theta, rows)
        return pd.DataFrame((moves if signed else moves.abs()).numpy(), labels, self.names)

    def plot(
        self,
        names: Sequence[str] | None = None,
        truth: Any = None,
        prior: Any = None,
        others: Any = None,
        *,
        label: str = "posterior",
        log: Sequence[str] | bool | None = None,
        pairs: bool | None = None,
        axes: Any = None,
    ) -> "Figure":
        """Plots each parameter's density with its central 90% shaded, and each pair's 50% and 90% regions.

        Args:
            names: The parameters to show. None: all that belong to no group.
            truth: True values to mark, as a dict by name or as numbers in the parameters' order.
            prior: True overlays the fit's prior. The prior itself may be given too, and is drawn more finely.
            others: Posteriors, tables or arrays of draws to overlay: one, a list, or a dict by label.
            label: What the legend calls this posterior.
            log: The names that get a log axis, or True or False for all. None: any that spans decades.
            pairs: Whether to draw the pairs. None: for up to 12 parameters, which fit a page.
            axes: Your own axes to draw in: `[p, p]` for pairs, or `p` of them for the marginals alone.
        """
        from torchvbsl.posterior.figures.corner import Overlays, corner_figure

        known = self.names
        chosen = self.upper_names if names is None else [names] if isinstance(names, str) else list(names)
        logged = chosen * log if isinstance(log, bool) else [log] if isinstance(log, str) else log
        if not chosen or not {*chosen, *(logged or ())} <= set(known):
            raise ValueError(
                f"Cannot plot {[*chosen, *(logged or ())]}. The parameters are: {', '.join(known)}."
            )
        overlays = Overlays(
            true_values(truth, known, chosen),
            prior_columns(prior, self.prior_draws, known),
            other_columns(others, known),
        )
        draws = {name: self.reference_draws[:, known.index(name)].numpy() for name in chosen}
        return corner_figure(draws, overlays, label, logged, pairs, axes)

    @property
    def upper_names(self) -> list[str]:
        """The parameters that belong to no group."""
        names, groups = self.names, self.inputs.groups
        return names if groups is None else [names[column] for column in groups.upper_columns(len(names))]

    def plot_groups(self, names: Sequence[str] | None = None) -> "Figure":
        """A forest plot of each `per_group` name: every group's median, and its 50% and 90% intervals."""
        from torchvbsl.posterior.figures.plots import forest_figure

        if (groups := self.inputs.groups) is None:
            raise ValueError("This posterior has no groups. Use plot.")
        chosen = list(groups.effects) if names is None else [names] if isinstance(names, str) else list(names)
        if not chosen or not set(chosen) <= set(groups.effects):
            raise ValueError(f"Cannot plot {chosen}. The per_group names are: {', '.join(groups.effects)}.")
        panels = {}
        for name in chosen:
            columns = groups.effects[name].view(len(groups.labels), -1).T
            for index, own in enumerate(columns):
                panels[f"{name}[{index}]" if len(columns) > 1 else name] = self.reference_draws[:, own]
        return forest_figure(panels, groups.labels)

    def to_arviz(
        self,
        draws: int | None = None,
        simulator: Callable[..., Any] | None = None,
        observed: Any = None,
        noise: Any = None,
    ) -> Any:
        """The draws, the prior and the data in ArviZ's format, the same on every call. Needs ArviZ.

        That format is `InferenceData` under ArviZ 0.x, and `xarray.DataTree` from 1.0 on.
        A sampler's chains keep their order, and only the last `draws` of each are kept. A density gives four
        chains of `draws` independent draws. With a `simulator`, each draw gets a simulated data set.
        """
        check_count("draws", draws)
        observed = self.observed if observed is None else observed
        device = torch.device("cpu") if simulator is None else self.inputs.usable_device
        with globals_preserved(device):
            seed_globals(0, device)
            if isinstance(self.approximation, Draws) and self.inputs.groups is None:
                chains = self.approximation.chains[:, -draws if draws else 0 :]
            else:
                chains = self.sample(
                    (_ARVIZ_CHAINS, draws or min(_ARVIZ_DRAWS, len(self.reference_draws) // _ARVIZ_CHAINS))
                )
            data = observed_fields(observed, self.inputs)
            if simulator is not None:
                data = predicted_fields(
                    simulator,
                    chains.flatten(0, 1),
                    self.inputs.with_noise(noise),
                    self._observed_or(observed),
                )
        # The attributes are only text and whole numbers, so that netCDF can store them.
        attributes: dict[str, str | int] = {
            "inference_library": "torchvbsl",
            "method": self.method,
            "converged": int(self.converged),
            "grade": self.grade,
            "num_simulations": self.num_simulations,
            "warnings": "\n".join(self.warnings),
        }
        return to_arviz(self.names, chains, self.prior_draws, data, attributes, self.inputs.groups)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a file that `torchvbsl.load` opens without the simulator or the prior."""
        try:
            approximation, proposal = self.approximation.encode(), self.proposal and self.proposal.encode()
            likelihood = self.likelihood and self.likelihood.encode()
        except NotStorable as code:
            draws = self.reference_draws.to(self.approximation.dtype)
            approximation, proposal, likelihood = Draws(draws[None], self.names).encode(), None, None
            sentence = f"{code} cannot be stored without its code, so {path} holds draws and has no log_prob."
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
        self.settled_evidence()
        content = {name: getattr(self, name) for name in self.__dataclass_fields__ if name not in _UNSAVED}
        content |= {
            "approximation": approximation,
            "proposal": proposal,
            "likelihood": likelihood,
            "inputs": self.inputs.encode(),
            "seed": None if self.seed is None else str(self.seed),
        }
        save_versioned(Path(path), "posterior", VERSION, {"posterior": content})

    def __repr__(self) -> str:
        groups = "" if self.inputs.groups is None else f" groups={len(self.inputs.groups.labels)},"
        return (
            f"Posterior(names={self.upper_names},{groups} method={self.method!r}, "
            f"converged={self.converged}, grade={self.grade!r}, "
            f"num_simulations={self.num_simulations}, warnings={len(self.warnings)})"
        )


def load(path: str | PathLike[str]) -> Posterior:
    """Opens a saved posterior from its file, or from the run folder that holds it. No pickled code runs."""
    file = Path(path) / "posterior.pt" if Path(path).is_dir() else Path(path)
    content = load_versioned(file, "posterior", VERSION)["posterior"]
    seed = None if content["seed"] is None else int(content["seed"])
    with torch.device("cpu"):
        decoded = {key: decode(content[key]) for key in ("approximation", "proposal") if content.get(key)}
        inputs = Inputs.decode(content["inputs"]) if "inputs" in content else Inputs()
        likelihood = KeptLikelihood.decode(content["likelihood"]) if content.get("likelihood") else None
        return Posterior(**content | decoded | {"seed": seed, "inputs": inputs, "likelihood": likelihood})
