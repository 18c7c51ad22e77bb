"""Estimators of the log-likelihood from simulated summaries. Their formulas are also pure functions."""

from torchvbsl.likelihoods.abc_kernel import ABCKernel, abc_kernel_log_likelihood
from torchvbsl.likelihoods.base import Likelihood, LikelihoodSettings
from torchvbsl.likelihoods.estimated import Estimated
from torchvbsl.likelihoods.gaussian import plug_in_log_likelihood, unbiased_log_likelihood
from torchvbsl.likelihoods.ghurye_olkin import GhuryeOlkin, ghurye_olkin_log_likelihood
from torchvbsl.likelihoods.pooled import Pooled
from torchvbsl.likelihoods.robust import (
    RobustMean,
    RobustVariance,
    robust_mean_log_likelihood,
    robust_variance_log_likelihood,
)
from torchvbsl.likelihoods.semiparametric import Semiparametric, semiparametric_log_likelihood
from torchvbsl.likelihoods.synthetic import PlugIn, Unbiased

LIKELIHOODS: dict[str, type[LikelihoodSettings]] = {
    "unbiased": Unbiased,
    "plug_in": PlugIn,
    "ghurye_olkin": GhuryeOlkin,
    "abc_kernel": ABCKernel,
    "pooled": Pooled,
    "semiparametric": Semiparametric,
    "robust_mean": RobustMean,
    "robust_variance": RobustVariance,
}

__all__ = [
    "LIKELIHOODS",
    "ABCKernel",
    "Estimated",
    "GhuryeOlkin",
    "Likelihood",
    "LikelihoodSettings",
    "PlugIn",
    "Pooled",
    "RobustMean",
    "RobustVariance",
    "Semiparametric",
    "Unbiased",
    "abc_kernel_log_likelihood",
    "ghurye_olkin_log_likelihood",
    "plug_in_log_likelihood",
    "robust_mean_log_likelihood",
    "robust_variance_log_likelihood",
    "semiparametric_log_likelihood",
    "unbiased_log_likelihood",
]
