"""What `torch.optim` promises, for every optimizer."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, NaturalGaussian
from torchvbsl.optim import (
    AdaptiveNaturalGradient,
    AdaptiveRate,
    NaturalGradient,
    RejectedStepWarning,
    RobbinsMonro,
    TrustRegion,
)

OPTIMIZERS = {
    "natural": partial(NaturalGradient, lr=0.1),
    "adaptive": AdaptiveNaturalGradient,
    "printed": partial(AdaptiveNaturalGradient, lr=0.3, rule="printed"),
    "trust_region": partial(TrustRegion, max_kl=0.1, lr=0.3),
    "rate": lambda q, **options: AdaptiveRate(q.parameters(), 0.01, **options),
}
assert_same = partial(assert_close, rtol=0, atol=0)


@pytest.fixture(params=OPTIMIZERS)
def make(request):
    return OPTIMIZERS[request.param]


def layers(**options):
    families = [CholeskyGaussian(2, **options), NaturalGaussian(3, **options), DiagonalGaussian(4, **options)]
    return nn.ModuleList(families)


def loss_of(model, seed):
    torch.manual_seed(seed)
    distributions = [q() for q in model]
    return sum((d.rsample((32,)) - 2).square().sum(1).mean() - d.entropy() for d in distributions)


def train(model, optimizer, seeds=range(7), sign=1):
    for seed in seeds:
        optimizer.zero_grad()
        (sign * loss_of(model, seed)).backward()
        optimizer.step()
    return copy.deepcopy(model.state_dict())


def trained(make, **options):
    model = layers(**options)
    optimizer = make(model)
    train(model, optimizer)
    assert all(q().mean.sum() > 0 for q in model)
    return model, optimizer


def test_closure_is_called_once_with_gradients_on_and_its_value_returned(make):
    model = layers()
    optimizer, losses = make(model), []

    def closure():
        optimizer.zero_grad(set_to_none=False)
        losses.append(loss_of(model, len(losses)))
        losses[-1].backward()
        return losses[-1]

    for _ in range(7):
        with torch.no_grad():
            assert optimizer.step(closure) is losses[-1]
    assert_same(model.state_dict(), trained(make)[0].state_dict())


def test_maximize_mirrors_the_loss(make):
    model = layers()
    assert_same(train(model, make(model, maximize=True), sign=-1), trained(make)[0].state_dict())


def test_step_reads_accumulated_and_clipped_gradients_and_leaves_them_alone(make):
    (model, optimizer), (twin, twin_optimizer) = (trained(make, dtype=torch.float64) for _ in range(2))
    optimizer.zero_grad()
    for seed in (10, 11):
        loss_of(model, seed).backward()
    norm = nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    gradients = [parameter.grad.clone() for parameter in model.parameters()]
    optimizer.step()
    twin_optimizer.zero_grad()
    (0.1 / norm * (loss_of(twin, 10) + loss_of(twin, 11))).backward()
    twin_optimizer.step()
    assert_close(model.state_dict(), twin.state_dict())
    assert_same([parameter.grad for parameter in model.parameters()], gradients)


def test_parameters_without_a_gradient_stay_put(make):
    model = layers()
    model[0].loc.requires_grad_(False)
    model[1].quadratic.requires_grad_(False)
    optimizer = make(model)
    optimizer.step()
    train(model[:2], optimizer)
    start = layers().state_dict()
    moved = {name for name, value in model.state_dict().items() if not value.equal(start[name])}
    assert moved == {"0.precision_tril", "1.linear"}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("pause", [3, 7])
def test_a_saved_state_continues_bit_for_bit(make, dtype, pause):
    model = layers(dtype=dtype)
    optimizer = make(model)
    weights, state = train(model, optimizer, range(pause)), optimizer.state_dict()
    step_size = optimizer.step_size
    expected = train(model, optimizer, range(pause, 10))
    file = io.BytesIO()
    torch.save(state, file)  # late on purpose: later steps must not have written into it
    file.seek(0)
    resumed = layers(dtype=dtype)
    resumed.load_state_dict(weights)
    resumed_optimizer = make(resumed)
    resumed_optimizer.load_state_dict(torch.load(file, weights_only=True))
    assert resumed_optimizer.step_size == step_size
    assert_same(train(resumed, resumed_optimizer, range(pause, 10)), expected)
    assert all(value.dtype == dtype for value in expected.values())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_continues_alone_and_bit_for_bit(make, clone):
    model, optimizer = trained(make)
    twin, twin_optimizer = clone((model, optimizer))
    assert twin_optimizer.step_size == optimizer.step_size > 0
    assert_same(train(twin, twin_optimizer, range(7, 10)), train(model, optimizer, range(7, 10)))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_gradient_changes_nothing_and_is_reported(make, poison):
    model, optimizer = trained(make)
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))
    model[2].loc.grad[1] = poison
    with pytest.warns(RejectedStepWarning, match="not finite") as caught:
        optimizer.step()
    assert caught[0].filename == __file__
    assert_same(model.state_dict(), weights)
    assert_same(optimizer.state_dict()["state"], state)
    assert (optimizer.rejected_steps, optimizer.step_size) == (1, 0.0)
    other = make(layers())
    other.load_state_dict(optimizer.state_dict())
    assert other.rejected_steps == copy.deepcopy(optimizer).rejected_steps == 1


def test_zero_gradients_move_nothing(make):
    model = layers()
    optimizer = make(model)
    assert_same(train(model, optimizer, sign=0), layers().state_dict())
    assert optimizer.rejected_steps == 0


def test_a_scheduler_sets_the_rate(make):
    model, optimizer = trained(make)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: epoch)
    stopped = copy.deepcopy(model.state_dict())
    assert_same(train(model, optimizer, [7]), stopped)
    scheduler.step()
    assert not train(model, optimizer, [8])["0.loc"].equal(stopped["0.loc"])


def test_robbins_monro_rates():
    model = layers()
    optimizer = NaturalGradient(model, lr=0.5)
    scheduler = RobbinsMonro(optimizer, offset=5.0)
    for t in range(4):
        train(model, optimizer, [t])
        assert optimizer.step_size == pytest.approx(0.5 / (5 + t))
        scheduler.step()
    with pytest.raises(ValueError, match="offset"):
        RobbinsMonro(optimizer, offset=0)


def test_hooks_run_once_a_step(make):
    model, calls = layers(), []
    optimizer = make(model)
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    optimizer.register_state_dict_post_hook(lambda *_: calls.append("saved"))
    optimizer.register_load_state_dict_post_hook(lambda *_: calls.append("loaded"))
    train(model, optimizer, [0])
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["pre", "post", "saved", "loaded"]


def test_no_tensor_is_made_on_the_default_device(make):
    with torch.device("meta"):
        model = layers(device="cpu")
        for q in model:
            q.reset(torch.zeros(q.dim, device="cpu"), torch.eye(q.dim, device="cpu"))
        result = train(model, make(model))
    assert_same(result, trained(make)[0].state_dict())


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_takes_the_same_steps_as_the_cpu(make):
    results = []
    for device in ("cpu", "cuda"):
        model = layers(device=device, dtype=torch.float64)
        optimizer = make(model)
        for _ in range(10):
            optimizer.zero_grad()
            sum(((q().mean - 2) ** 2 + q().variance).sum() - q().entropy() for q in model).backward()
            optimizer.step()
        results.append(model.state_dict())
    assert_close(*results, check_device=False)


def test_families_are_found_in_modules_lists_and_groups():
    first, second, third = layers()
    network = nn.Sequential(nn.Linear(2, 2), nn.ModuleDict({"a": first, "again": first}), second)
    assert NaturalGradient(network, 0.1).families == [first, second]
    assert NaturalGradient(iter([second, first]), 0.1).families == [second, first]
    optimizer = NaturalGradient([{"params": [first, second], "lr": 0.2}], 0.1)
    optimizer.add_param_group({"params": third})
    assert [group["lr"] for group in optimizer.param_groups] == [0.2, 0.2, 0.1]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda q: NaturalGradient(q.parameters(), 0.1), TypeError, r"not q.parameters\(\)"),
        (lambda q: NaturalGradient(q(), 0.1), TypeError, "the family itself"),
        (lambda q: NaturalGradient(nn.Linear(1, 1), 0.1), ValueError, "no variational family"),
        (lambda q: NaturalGradient([], 0.1), ValueError, "empty"),
        (lambda q: NaturalGradient(q, -0.1), ValueError, "lr must be"),
        (lambda q: NaturalGradient(q, "0.1"), TypeError, "lr must be"),
        (lambda q: TrustRegion(q, max_kl=float("nan")), ValueError, "max_kl"),
        (lambda q: AdaptiveNaturalGradient(q, rule="other"), ValueError, "rule"),
        (lambda q: AdaptiveNaturalGradient(q, rule="printed", d=0), ValueError, "d must be"),
        (lambda q: AdaptiveRate([{"params": q.parameters(), "warmup": 0}]), ValueError, "warmup"),
    ],
)
def test_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build(CholeskyGaussian(2))
