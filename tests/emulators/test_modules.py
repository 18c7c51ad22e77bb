"""What every emulator module promises: no observation inside, a gradient, draws, and saving as tensors."""

import dataclasses
import functools
import io

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.emulators.rows import draws, rows_of
from torchvbsl.emulators import IndependentValues, Neighbourhoods, Neural, Polynomial, Readings
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.tensors import from_tensors, to_tensors

SETTINGS = {
    "polynomial": (Polynomial(), (3,)),
    "neural": (Neural(), (3,)),
    "readings": (Readings(), (12,)),
    "sample": (IndependentValues(), (12,)),
    "series": (Neighbourhoods(), (12, 2)),
    "image": (Neighbourhoods(), (9, 9)),
    "learned": (LearnedSummaries(), (3,)),
}
every_kind = pytest.mark.parametrize("kind", SETTINGS)
POINT = torch.tensor([[0.5, -0.5]]).double()


def truth(unconstrained, size):
    return Normal(3 + unconstrained[:, :1].expand(-1, size), (0.5 + unconstrained[:, 1:] / 8).exp())


def both(unconstrained):
    return unconstrained.repeat(1, 2)


@functools.cache
def trained(kind):
    settings, shape = SETTINGS[kind]
    unconstrained, size = draws(1500, 0), torch.Size(shape).numel()
    rows = rows_of(
        unconstrained, truth(unconstrained, size).sample(), truth(POINT, size).sample(), shape=shape
    )
    with torch.no_grad():
        return settings.train(rows), rows


@pytest.mark.slow
@every_kind
def test_its_gradient_in_theta_is_the_true_score(kind):
    module, rows = trained(kind)
    size, points = len(rows.observed), draws(200, 1, sd=0.7).requires_grad_()
    data = truth(points, size).sample()
    own = torch.autograd.grad(module.log_prob(data, both(points)).sum(), points)[0]
    exact = torch.autograd.grad(truth(points, size).log_prob(data).sum(), points)[0]
    assert (own - exact).norm() < 0.35 * exact.norm()


@pytest.mark.parametrize("kind", [kind for kind in SETTINGS if kind != "learned"])
def test_its_draws_have_the_simulators_mean_and_sd(kind):
    module, rows = trained(kind)
    data = module.sample(both(POINT).expand(1000, -1), torch.Generator().manual_seed(0))
    exact = truth(POINT, len(rows.observed))
    standard = (data - exact.mean) / exact.stddev
    assert standard.mean().abs() < 0.12 and (standard.std() - 1).abs() < 0.1


@every_kind
def test_it_is_saved_as_tensors_alone_and_gives_the_same_numbers(kind):
    (module, rows), file = trained(kind), io.BytesIO()
    torch.save(to_tensors(module), file)
    loaded = from_tensors(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    data, theta = rows.summaries[:20], rows.theta[20:40]
    assert isinstance(loaded, nn.Module) and torch.equal(
        loaded.log_prob(data, theta), module.log_prob(data, theta)
    )


@every_kind
def test_it_holds_no_observation(kind):
    module, rows = trained(kind)
    assert not any(
        torch.isin(rows.observed.to(held), held.flatten()).all()
        for held in module.buffers()
        if held.is_floating_point()
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["neural", "series"])
def test_a_network_trains_on_from_where_it_was_in_fewer_steps(kind):
    (module, rows), ticks = trained(kind), {"cold": [], "warm": []}
    for name, earlier in (("cold", None), ("warm", to_tensors(module))):
        poll = functools.partial(ticks[name].append, 1)
        with torch.no_grad():
            again = SETTINGS[kind][0].train(dataclasses.replace(rows, earlier=earlier, tick=poll))
    data, theta = rows.summaries[:500], rows.theta[:500]
    before, after = ((m.log_prob(data, theta) - m.log_prob(data, 0 * theta)).mean() for m in (module, again))
    assert len(ticks["warm"]) < 0.8 * len(ticks["cold"]) and after > before - 0.1
