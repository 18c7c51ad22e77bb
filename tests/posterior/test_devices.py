"""A posterior that was fitted on a GPU, under the stand-in for one."""

import pytest
import torch

import torchvbsl
from tests import small_problems
from tests.fake_gpu import FakeGPU
from tests.small_problems import NOISE, OBSERVED, noisy


@pytest.mark.slow
@pytest.mark.parametrize("method", [torchvbsl.VBSL(20, 20, iterations=3), torchvbsl.ABC(400, 100, 1)])
def test_it_samples_predicts_plots_exports_and_opens_without_a_gpu(method, tmp_path):
    with FakeGPU():
        noise = torch.full((2,), NOISE, device="cuda")

        def simulator(theta):
            return theta + noise * torch.randn_like(theta)

        posterior = small_problems.fit(simulator, observed=OBSERVED.cuda(), method=method, device="cuda")
        posterior.save(tmp_path / "p.pt")
        loaded = torchvbsl.load(tmp_path / "p.pt")
        results = [posterior.sample(3), posterior.propose(3), posterior.mode, posterior.stddev]
        results += [posterior.predict(simulator, 3), loaded.predict(simulator, 3)]
        assert not any(result.is_cuda for result in results)
        assert len(posterior.plot().axes) == 3 and len(posterior.plot_predictive(simulator).axes) == 1
        state = torch.cuda.get_rng_state()
        first, second = (posterior.to_arviz(5, simulator).posterior_predictive["data"] for _ in range(2))
        assert first.shape[1:] == (5, 2) and first.equals(second)
        assert torch.equal(state, torch.cuda.get_rng_state())
    loaded = torchvbsl.load(tmp_path / "p.pt")
    assert loaded.summary().equals(posterior.summary()) and loaded.predict(noisy, 3).shape == (3, 2)
