"""Trains an estimator on simulations: its emulators, their weights, and its bias on held-out simulations."""

import copy
import dataclasses
from typing import Any, cast

import torch
from torch import Tensor

from torchvbsl.api.amortized.estimator import Estimator
from torchvbsl.api.amortized.novelty import Examples
from torchvbsl.api.amortized.posterior_network import MOST_INPUTS, PosteriorNetwork
from torchvbsl.api.amortized.reader import Reader
from torchvbsl.api.amortized.stack import Stack, stacking_weights
from torchvbsl.api.amortized.stored_prior import StoredPrior, Tables
from torchvbsl.auto.selection import Candidates
from torchvbsl.emulators import EmulatorModule, Neural, Rows
from torchvbsl.emulators.contest import first_choice, paired_members
from torchvbsl.emulators.lattice import LONG, lattice_name
from torchvbsl.emulators.moments import moment_weights
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.rows import in_both_coordinates
from torchvbsl.emulators.structures import TrialDensity
from torchvbsl.emulators.structures.tilt import FINE_STEP
from torchvbsl.emulators.tensors import to_tensors
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.posterior.predictive import Inputs
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.simulation.store import Store

FEWEST_ROWS = 200
_MOST_HELD_OUT, _RIVALS = 600, 64
_MOST_FACTORS = 1.5e6
"""The most likelihood factors that one emulator may evaluate on the held-out rows."""
_FITTED_POINTS = 4096
_BEYOND_CHANCE = 2.0


class Learning:
    """Gathers simulations, and trains an estimator on those gathered so far whenever asked."""

    def __init__(self, problem: Problem, run: Run, method: Any, reader: Reader, inputs: Inputs) -> None:
        """`method` is an `Auto`. The rows that the problem's store already holds are all taken."""
        self._problem, self._run, self._method = problem, run, method
        self.reader, self._inputs = reader, inputs
        source, self._count = problem.source, problem.summary_count
        assert source.pilot is not None
        self.store, self._prior = (
            Store(source.pilot[0], source.pilot[1][:, : self._count]),
            StoredPrior.of(problem.prior),
        )
        self._focus = 0
        self._earlier: dict[str, Any] = {}
        run.checkpoint.track("amortized.store", self.store, growing=True)
        if source.reuse is not None and not source.reuse.used.all():
            numbers = (~source.reuse.used).nonzero()[:, 0]
            numbers = numbers[torch.randperm(len(numbers), generator=run.generator(), device="cpu")]
            rows = source.reuse.take(numbers, source.summarize_stored)
            self.store.add(source.reuse.unconstrained[numbers], rows[:, : self._count])
        self._is_from_prior = source.reuse is None or not len(source.reuse.unconstrained)

    def simulate(self, unconstrained: Tensor, is_from_prior: bool) -> None:
        """Simulates at these points. If they are not from the prior, the next estimator focuses on them."""
        self._run.enter("simulating")
        if not is_from_prior:
            self._is_from_prior, self._focus = False, len(self.store)
        self.store.add(unconstrained, self._problem.source.simulate(unconstrained)[:, : self._count])
        self._run.checkpoint.save()

    @torch.no_grad()
    def estimator(self, proven: str | None = None) -> Estimator:
        """Trains an estimator on the simulations so far.

        `proven` names an emulator that suited an earlier fit. If it is a regression that shows no lack of fit
        here, no posterior network is trained.
        """
        run, trials = self._run, self._problem.source.trials
        run.enter("training")
        design = fit_mixture(
            self.store.unconstrained[self._focus :][-_FITTED_POINTS:], 8, 0.03, run.budget.require
        )
        held_out = 0 if trials else min(_MOST_HELD_OUT, (len(self.store) - self._focus) // 10)
        rows, bias = self._rows(design.widened(1.15), len(self.store) - held_out), 0 * design.mean.repeat(2)
        network = None
        if trials is not None:
            emulator: EmulatorModule = TrialDensity(trials).train(rows)
            emulator.level_slopes(rows, FINE_STEP)
            weights, density = {"neural": 1.0}, cast(EmulatorModule | None, emulator)
        else:
            modules = self._modules(rows, proven)
            if self._count <= MOST_INPUTS and not (proven in modules and _is_borne_out(modules[proven])):
                is_likelihood = self._is_from_prior and isinstance(self._prior.density, Tables)
                network = PosteriorNetwork(rows, Tables(self._problem.prior) if is_likelihood else None)
                modules |= {"posterior": network} if is_likelihood and self._method.emulator is None else {}
            run.enter("checking")
            shares, scores, bias = self._judged(modules, network, design, rows, held_out)
            weights = {name: float(share) for name, share in zip(modules, shares, strict=True) if share > 0}
            emulator = Stack([modules[name] for name in weights], shares[shares > 0])
            densities = [name for name in modules if not modules[name].learns_summaries]
            density = modules[max(densities, key=scores.__getitem__)] if densities else None
        examples = Examples(rows, density)
        if not rows.near.is_cpu:  # The originals stay on their device for the next round.
            emulator, network, examples = copy.deepcopy((emulator, network, examples))
        best = max(weights, key=weights.__getitem__)
        return Estimator(
            self._prior,
            self.reader,
            emulator.cpu(),
            network and network.cpu(),
            Mixture(*(part.cpu() for part in design.widened(1.3))),
            examples.cpu(),
            bias.cpu(),
            self._inputs,
            self._method.tolerance,
            len(self.store),
            run.seed,
            {"emulator": "neural" if best in ("learned", "posterior") else best, "weights": weights},
            list(run.warnings),
        )

    def _rows(self, design: Mixture, count: int) -> Rows:
        """The first `count` simulations as `Rows`. Except for trials, a typical one is the observation."""
        source, unconstrained, summaries = (
            self._problem.source,
            self.store.unconstrained[:count],
            self.store.summaries[:count],
        )
        valid = summaries[summaries[:, 0].isfinite()][-512:]
        if len(valid) < FEWEST_ROWS // 2:
            raise ValueError(f"Only {len(valid)} simulations were valid, which is too few to train on.")
        ranks = valid.argsort(0).argsort(0).double()
        return Rows(
            unconstrained,
            summaries,
            design.covers(unconstrained),
            design.covers,
            design.region(),
            source.observed if source.trials else valid[(ranks - ranks.mean()).square().sum(1).argmin()],
            source.resolution,
            source.to_parameters,
            source.data_shape,
            self._run.next_seed(),
            self._run.budget.require,
            source.places,
            is_last=True,
        )

    def _modules(self, rows: Rows, proven: str | None) -> dict[str, EmulatorModule]:
        """Trains each candidate emulator that suits the rows, and a new network of whole data sets twice."""
        method, modules = self._method, dict[str, EmulatorModule]()
        candidates = Candidates.of(
            method.chosen_emulator(), method.learn_summaries, None, self._count, rows.places
        )
        for name in candidates.names:
            settings: Any = Neural(components=6, width=48) if name == "neural" else candidates[name]
            is_short_series = (
                rows.places is not None and name == lattice_name(rows.places) and self._count < LONG
            )
            is_needless = (
                isinstance(settings, LearnedSummaries) and "neural" in modules and self._count < LONG
            )
            if not (is_short_series or is_needless) and (settings.suits(rows) or name == "chosen"):
                try:
                    module = settings.train(dataclasses.replace(rows, earlier=self._earlier.get(name)))
                except torch.linalg.LinAlgError:  # Over a whole prior, a regression of counts can overflow.
                    if name == "chosen":
                        raise
                    continue
                if module.trains_on and module.factors == 1 and name not in self._earlier:
                    module = settings.train(
                        dataclasses.replace(rows, earlier=to_tensors(module), seed=rows.seed + 1)
                    )
                modules[name] = module
                self._earlier |= {name: to_tensors(module)} if module.trains_on else {}
                if name in ("readings", proven) and _is_borne_out(module):
                    break
        return modules

    def _judged(
        self,
        modules: dict[str, EmulatorModule],
        network: PosteriorNetwork | None,
        design: Mixture,
        rows: Rows,
        count: int,
    ) -> tuple[Tensor, dict[str, float], Tensor]:
        """The emulators' weights and scores, and the `[2p]` bias of their stack, from the last `count` rows.

        Given each held-out row's data, an emulator is scored on picking the true θ out from rivals. The
        rivals are draws from the network or, without a network, the other rows' θ.
        """
        count = min(
            count, max(40, int(_MOST_FACTORS / _RIVALS / max(module.factors for module in modules.values())))
        )
        valid, generator = self.store.summaries[-count:, 0].isfinite(), rows.generator()
        truths, data = self.store.unconstrained[-count:][valid], self.store.summaries[-count:][valid]
        if network is None:
            points = torch.stack([truths.roll(shift, 0) for shift in range(min(_RIVALS, len(truths)))], 1)
            offsets = 0 * points[..., 0]
        else:
            points = torch.cat([truths[:, None], network.proposals(data, _RIVALS, generator)], 1)
            density = self._problem.prior.log_prob if self._is_from_prior else design.log_prob
            offsets = density(points.flatten(0, 1)).view(len(data), -1).clamp_min(
                -1e4
            ) - network.log_proposal(data, points)
        theta = in_both_coordinates(points, rows.natural)
        logits = torch.stack(
            [paired_members(module, data, theta).mean(0) + offsets for module in modules.values()]
        )
        weights = stacking_weights(logits)
        choices = torch.tensordot(weights, (logits - logits.amax(2, True)).clamp_min(-1e3), 1).softmax(1)[
            :, None
        ]
        mean = choices @ points
        features = moment_weights(points, mean, (choices @ (points - mean).square()).sqrt()).nan_to_num()
        sd, shift = torch.std_mean(features[:, 0] - (choices @ features)[:, 0], 0)
        bias = (shift.square() - _BEYOND_CHANCE**2 * sd.square() / len(data)).clamp_min(0).sqrt()
        return weights, dict(zip(modules, first_choice(logits).mean(1).tolist(), strict=True)), bias


def _is_borne_out(module: EmulatorModule) -> bool:
    """Whether the emulator is a regression, and its own rows show no lack of fit."""
    return module.local and not module.lacks_fit
