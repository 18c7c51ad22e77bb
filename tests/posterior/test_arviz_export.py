import sys
import warnings

import pytest
import torch
from torch.distributions import MultivariateNormal, Uniform

from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Density, Draws
from torchvbsl.priors.prior import Prior


@pytest.fixture
def arviz():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("arviz")


def test_a_density_gives_repeatable_draws_in_the_users_units(arviz):
    q = MultivariateNormal(torch.tensor([0.5, -1.0]).double(), 0.1 * torch.eye(2).double())
    mapping = Prior({"a": Uniform(10.0, 20.0), "b": Uniform(0.0, 1.0)}).map
    posterior, state = Posterior(Density(q, mapping), False, 7, ["Careful."]), torch.get_rng_state()
    data = posterior.to_arviz()
    assert torch.equal(state, torch.get_rng_state())
    assert data.posterior["a"].shape == (4, 1000)
    assert data.posterior.equals(posterior.to_arviz().posterior)
    table = arviz.summary(data, kind="stats", round_to="none")
    assert ((torch.tensor(table["mean"].tolist()) - posterior.mean).abs() < 0.07 * posterior.stddev).all()
    assert (data.posterior.warnings, data.posterior.converged) == ("Careful.", 0)


def test_chains_keep_their_order(arviz):
    chains = torch.arange(60.0).view(3, 10, 2)
    posterior = Posterior(Draws(chains, ["a", "b"]), True)
    assert posterior.to_arviz().posterior["b"].values.tolist() == chains[..., 1].tolist()
    assert posterior.to_arviz(4).posterior["a"].values.tolist() == chains[:, -4:, 0].tolist()


def test_a_name_that_arviz_reserves_is_refused(arviz):
    with pytest.raises(ValueError, match="'draw'"):
        Posterior(Draws(torch.zeros(1, 5, 1), ["draw"]), True).to_arviz()


def test_without_arviz_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        Posterior(Draws(torch.zeros(1, 5, 1), ["a"]), True).to_arviz()


def test_arviz_plots_the_predictions(arviz):
    generator = torch.Generator().manual_seed(0)
    posterior = Posterior(Draws(torch.randn(2, 30, 1, generator=generator), ["a"]), True)
    observed = torch.randn(20, generator=generator)
    data = posterior.to_arviz(None, lambda theta: theta + torch.randn(len(theta), 20), observed)
    assert data.observed_data["data"].values.tolist() == observed.tolist()
    assert abs(data.posterior_predictive["data"].values.mean(2) - data.posterior["a"].values).max() < 1
    if hasattr(arviz, "plot_ppc"):
        panel = arviz.plot_ppc(data, num_pp_samples=3)
    else:
        panel = arviz.plot_ppc_dist(data, num_samples=3, backend="matplotlib").viz["figure"].item().axes[0]
    assert len(panel.lines) >= 3 + 1
