"""Networks with a Gaussian over their weights."""

import copy

import lightning
import pytest
import torch
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

from torchvbsl import StepSizeMonitor
from torchvbsl.families import Bayesian
from torchvbsl.optim import AdaptiveNaturalGradient


@pytest.mark.slow
def test_a_linear_layer_reaches_the_conjugate_posterior():
    torch.manual_seed(0)
    x = torch.linalg.qr(torch.randn(400, 3)).Q * torch.tensor([20.0, 30.0, 50.0])
    y, model = x @ torch.tensor([0.5, -1.0, 0.2]) + torch.randn(400), Bayesian(nn.Linear(3, 1, bias=False))
    optimizer = AdaptiveNaturalGradient(model)
    for _ in range(1500):
        optimizer.zero_grad()
        ((model(x)[:, 0] - y).square().sum() / 2 + model.kl()).backward()
        optimizer.step()
    precision = x.square().sum(0) + 1
    assert ((model.q().mean - y @ x / precision) * precision.sqrt()).abs().max() < 0.6
    assert (model.q().stddev * precision.sqrt() - 1).abs().max() < 0.2


def test_it_starts_at_the_weights_and_its_kl_is_torchs():
    torch.manual_seed(0)
    net, x = nn.Sequential(nn.Linear(2000, 50), nn.Tanh(), nn.Linear(50, 2)), torch.randn(20, 2000)
    model = Bayesian(net, prior_scale=0.5)
    outputs = model(x, draws=16)
    assert outputs.shape == (16, 20, 2) and 0 < (outputs - net(x)).std() < 0.3 * net(x).std()
    torch.testing.assert_close(
        model.kl(), kl_divergence(model.q().base_dist, Normal(0.0, 0.5)).sum(), rtol=1e-4, atol=0
    )


def test_tied_weights_get_one_draw_and_a_chosen_part_leaves_the_rest():
    first, second, twice = (
        nn.Linear(3, 3, bias=False),
        nn.Linear(3, 3, bias=False),
        nn.Linear(3, 3, bias=False),
    )
    second.weight = first.weight
    net, seen = nn.Sequential(first, second, twice, twice, nn.BatchNorm1d(3)), []
    for layer in (first, second):
        layer.register_forward_pre_hook(lambda module, _: seen.append(module.weight))
    model, own = Bayesian(net, ["1", twice]), twice.weight
    (model(torch.randn(8, 3)) * torch.randn(8, 3)).sum().backward()
    assert model.q.dim == 18 and torch.equal(*seen) and not torch.equal(seen[0], first.weight)
    assert first.weight.grad is None and net[4].weight.grad.any() and twice.weight is own
    assert net[4].num_batches_tracked == 1 and net[4].running_mean.any()
    with pytest.raises(ValueError, match="no part 'head'"):
        Bayesian(net, "head")


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = Bayesian(
            nn.Sequential(nn.Linear(2, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 2))
        )

    def training_step(self, batch):
        return 1000 * cross_entropy(self.model(batch[0]), batch[1]) + self.model.kl()

    def configure_optimizers(self):
        return AdaptiveNaturalGradient(self)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::lightning")
def test_it_learns_under_lightning_and_its_state_restores_it():
    torch.manual_seed(0)
    x, module = torch.randn(1000, 2), Classifier()
    y, fresh = (x.prod(1) > 0).long(), copy.deepcopy(module.model)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_epochs=25, callbacks=[StepSizeMonitor()], **quiet)
    trainer.fit(module, torch.utils.data.DataLoader(list(zip(x.split(50), y.split(50), strict=True)), None))
    fresh.load_state_dict(module.model.state_dict())
    assert (fresh.eval()(x, draws=16).softmax(-1).mean(0).argmax(1) == y).double().mean() > 0.95
    logged = float(trainer.callback_metrics["step_size-AdaptiveNaturalGradient"])
    assert logged == pytest.approx(trainer.optimizers[0].step_size) and logged < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("rows", [20, 2000])
def test_a_regression_arrives_in_200_steps_and_gets_the_exact_sds(rows):
    torch.manual_seed(0)
    x, model = torch.randn(rows, 3), Bayesian(nn.Linear(3, 1, bias=False))
    y, optimizer = x @ torch.tensor([1.0, -2.0, 3.0]) + torch.randn(rows), AdaptiveNaturalGradient(model)
    precision = x.T @ x + torch.eye(3)
    for step in range(1000):
        optimizer.zero_grad()
        ((model(x)[:, 0] - y).square().sum() / 2 + model.kl()).backward()
        optimizer.step()
        if step == 200:
            assert (model.q.loc - torch.linalg.solve(precision, y @ x)).abs().max() < 0.06
    assert (model.q().stddev * precision.diagonal().sqrt() - 1).abs().max() < 0.15


class Recomputed(nn.Sequential):
    def forward(self, x):
        return self[1](checkpoint(self[0], x, use_reentrant=self.is_reentrant))


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_recomputing_a_drawn_weight_is_refused_and_recomputing_others_is_exact(is_reentrant):
    net, x = Recomputed(nn.Linear(3, 3), nn.Linear(3, 1)), torch.randn(5, 3, requires_grad=True)
    net.is_reentrant = is_reentrant
    with pytest.raises(RuntimeError, match=r"0\.weight is used inside torch\.utils\.checkpoint"):
        Bayesian(net)(x)
    plain, gradients = Bayesian(nn.Sequential(*net), "1"), []
    for model, call in [(plain, plain), (last := Bayesian(net, "1"), last), (plain, None)]:
        torch.manual_seed(0)
        model.zero_grad()
        (call(x) if call else checkpoint(model, x, use_reentrant=is_reentrant)).square().sum().backward()
        gradients.append(model.q.loc.grad)
    torch.testing.assert_close(gradients[1:], gradients[:1] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{"padding_idx": 0}, {"sparse": True}, {"max_norm": 1.0}])
def test_an_embedding_is_fine_tuned_and_its_means_are_exported(options, dtype):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Embedding(4, 8, **options), nn.Linear(8, 4)).to(dtype)
    model, words, labels = Bayesian(net), torch.arange(4), torch.tensor([2, 0, 3, 1])
    optimizer = AdaptiveNaturalGradient(model)
    for _ in range(300):
        optimizer.zero_grad()
        (500 * cross_entropy(model(words).float(), labels) + model.kl()).backward()
        optimizer.step()
    assert model.export_means() is net and net[1].weight.dtype == dtype
    assert net(words).argmax(1).tolist() == labels.tolist()
    assert net[0].weight[0].any() == ("padding_idx" not in options) and net[0].sparse == ("sparse" in options)
