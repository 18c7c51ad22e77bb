import math

import pytest
import torch
from torch.distributions import Independent, Laplace
from torch.nn.functional import softplus

from torchvbsl.families import FAMILIES, CholeskyGaussian, Family, GaussianMixture, NaturalGaussian
from torchvbsl.gradients import LeastSquares, ScoreFunction, Stratified

SLOTS = 2
AXIS = torch.linspace(-14, 14, 281, dtype=torch.float64)
GRID = torch.cartesian_prod(AXIS, AXIS)


class LaplaceFamily(Family):
    """A user's own family, of which the estimators know only `log_prob` and `sample`."""

    natural_gradient = fisher_coordinates = is_valid = reset = None

    def __init__(self):
        super().__init__(2)
        self.loc = torch.nn.Parameter(torch.tensor([0.35, -0.25]).double())
        self.log_scale = torch.nn.Parameter(torch.full((2,), -0.5).double())

    def forward(self):
        return Independent(Laplace(self.loc, self.log_scale.exp()), 1)


def log_joint(theta):
    a, b = theta.T
    return 40 - 0.8 * (a - 0.5) ** 2 - 0.6 * b**2 + 0.5 * a * b - 2 * softplus(a + b)


def member(name):
    settings = {"components": SLOTS} if name == "mixture" else {}
    q = FAMILIES[name](2, dtype=torch.float64, **settings)
    q.reset(torch.tensor([0.3, -0.4]), torch.tensor([[0.9, 0.0], [0.4, 0.7]]))
    with torch.no_grad():
        if name == "skewed":
            q.skew += torch.tensor([0.5, -0.3])
            q.log_tail += torch.tensor([0.2, -0.2])
        if name == "mixture":
            q.weights.logits += torch.tensor([0.0, -0.8])
    return q


def estimator_for(q, estimator, noise_free=False):
    estimator.noise_free = noise_free
    return Stratified(estimator, SLOTS) if isinstance(q, GaussianMixture) else estimator


def flat_gradient(q, loss):
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(q.parameters()))])


def exact(q, target=log_joint):
    """The loss and its gradient, by quadrature."""
    log_q = q().log_prob(GRID)
    loss = -log_q.softmax(0) @ (target(GRID) - log_q)
    return torch.cat([loss.detach()[None], flat_gradient(q, loss)])


def estimates(q, estimator, draws, repeats, noise=0.0, target=log_joint):
    generator, rows = torch.Generator().manual_seed(0), []
    for _ in range(repeats):
        theta = estimator.draw(q, draws, generator)
        values = target(theta) + noise * torch.randn(len(theta), generator=generator)
        loss = estimator.loss(q, theta, values)
        rows.append(torch.cat([loss.detach()[None], flat_gradient(q, loss)]))
    return torch.stack(rows)


def assert_mean_is(truth, rows, overlap=1):
    error = rows.std(0) * math.sqrt(overlap / len(rows))
    assert error.max() < 0.04 * truth[1:].abs().max(), "too noisy to show anything"
    assert ((rows.mean(0) - truth).abs() <= 4.5 * error + 1e-3).all(), (rows.mean(0), truth)


def spread(rows):
    return float(rows[1:, 1:].var(0).sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    "make", [ScoreFunction, lambda: ScoreFunction(quasi_random=True), LeastSquares, lambda: LeastSquares(0)]
)
def test_the_mean_is_the_exact_gradient_despite_noise(name, make):
    q = member(name)
    estimator = estimator_for(q, make())
    assert_mean_is(exact(q), estimates(q, estimator, 512, 40, noise=0.3), estimator.overlap)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cholesky", "skewed"])
def test_the_score_function_is_unbiased_with_very_few_draws(name):
    q = member(name)
    rows = estimates(q, ScoreFunction(), 5, 800)
    assert ((rows.mean(0) - exact(q)).abs() <= 4 * rows.std(0) / math.sqrt(len(rows))).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laplace", "mixture"])
def test_the_score_function_needs_only_log_prob(name):
    q = LaplaceFamily() if name == "laplace" else member(name)
    assert_mean_is(exact(q), estimates(q, ScoreFunction(), 256, 100))


@pytest.mark.parametrize("name", FAMILIES)
def test_noise_free_least_squares_is_accurate_and_repeats_exactly(name):
    q = member(name)
    first, second = estimates(q, estimator_for(q, LeastSquares(), noise_free=True), 2048, 2)
    assert torch.equal(first, second)
    assert first == pytest.approx(exact(q), abs=0.02)


@pytest.mark.parametrize("name", ["cholesky", "natural", "diagonal"])
def test_least_squares_is_exact_for_a_distant_gaussian(name):
    def target(theta):
        return -50 * (theta[:, 0] - 30) ** 2 - (theta.sum(1) + 9) ** 2

    q = member(name)
    assert estimates(q, LeastSquares(), 12, 1, target=target)[0] == pytest.approx(exact(q, target), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_control_variates_and_sobol_draws_each_cut_the_variance(name):
    q = member(name)
    settings = [{"control_variates": False}, {}, {"quasi_random": True}]
    bare, controlled, even = (
        spread(estimates(q, estimator_for(q, ScoreFunction(**own)), 128, 40)) for own in settings
    )
    assert controlled < bare / 30
    assert even < controlled / 1.5


def test_each_coordinate_s_own_control_variate_beats_a_common_one():
    class Forgetful(ScoreFunction):
        def loss(self, q, theta, log_joint):
            self.offsets = None
            return super().loss(q, theta, log_joint)

    def narrow(theta):
        return -20 * theta.square().sum(1)

    q = CholeskyGaussian(2, dtype=torch.float64)
    own, common = (spread(estimates(q, e, 512, 200, target=narrow)) for e in (ScoreFunction(), Forgetful()))
    assert own < 0.75 * common


def test_reused_batches_cut_the_noise():
    q = member("cholesky")
    alone, reused = (spread(estimates(q, LeastSquares(reuse), 32, 150, noise=2.0)[3:]) for reuse in (0, 3))
    assert reused < alone / 2.5


def test_a_batch_with_a_nan_spoils_only_its_own_step():
    q, estimator = member("cholesky"), LeastSquares()
    assert estimates(q, estimator, 32, 1, noise=math.nan).isnan().any()
    assert estimates(q, estimator, 32, 1) == pytest.approx(estimates(q, LeastSquares(), 32, 1))


@pytest.mark.parametrize("name", ["cholesky", "skewed"])
def test_batches_from_an_earlier_q_do_not_bias_the_gradient(name):
    def curved(theta):
        return log_joint(theta) + 3 * theta[:, 0].sin()

    q, earlier, estimator = member(name), member(name), LeastSquares()
    earlier.reset(torch.tensor([1.3, -0.4]), torch.eye(2))
    estimates(earlier, estimator, 4096, 3, target=curved)
    assert estimates(q, estimator, 4096, 1, target=curved)[0] == pytest.approx(exact(q, curved), abs=0.06)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", [ScoreFunction, LeastSquares])
def test_a_restored_estimator_goes_on_alike(name, kind):
    q = member(name)
    used, restored = estimator_for(q, kind()), estimator_for(q, kind())
    estimates(q, used, 32, 2, noise=1.0)
    restored.load_state_dict(used.state_dict())
    assert torch.equal(estimates(q, used, 32, 1), estimates(q, restored, 32, 1))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", [ScoreFunction, LeastSquares])
def test_everything_stays_on_the_family_s_device(name, kind):
    q = member(name).to("meta")
    estimator = estimator_for(q, kind())
    for _ in range(2):
        theta = estimator.draw(q, 16)
        estimator.loss(q, theta, log_joint(theta)).backward()
    assert theta.is_meta
    assert all(parameter.grad.is_meta for parameter in q.parameters())


@pytest.mark.parametrize("name", FAMILIES)
def test_drawing_leaves_the_global_generator_alone(name):
    state = torch.get_rng_state()
    ScoreFunction().draw(member(name), 8, torch.Generator().manual_seed(0))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("estimator", "q", "rows", "values", "words"),
    [
        (ScoreFunction(), NaturalGaussian(2), 3, 3, "at least 4 draws"),
        (ScoreFunction(), NaturalGaussian(2), 8, 7, r"shape \(8,\)"),
        (LeastSquares(), NaturalGaussian(2), 6, 6, "over 6 draws"),
        (LeastSquares(), LaplaceFamily(), 20, 20, "score_function"),
        (Stratified(LeastSquares(), 3), GaussianMixture(2, components=2), 20, 20, "of 3 components"),
        (Stratified(LeastSquares(), 2), GaussianMixture(2, components=2), 21, 21, "equally"),
    ],
)
def test_bad_input_is_refused_by_name(estimator, q, rows, values, words):
    with pytest.raises(ValueError, match=words):
        estimator.loss(q, torch.zeros(rows, 2), torch.zeros(values))
