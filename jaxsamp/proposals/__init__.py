"""Proposals: distributions with `sample(key, sample_shape=())` and a normalised `log_prob(x)`."""

from jaxsamp.proposals.base import Proposal
from jaxsamp.proposals.combine import Joint, Mixture, defensive
from jaxsamp.proposals.custom import Custom, wrap
from jaxsamp.proposals.discrete import Categorical
from jaxsamp.proposals.inverse import InverseCdf, from_cdf
from jaxsamp.proposals.multivariate import MultivariateNormal, MultivariateStudentT
from jaxsamp.proposals.parametric import Parametric
from jaxsamp.proposals.univariate import Cauchy, Exponential, Gamma, LogNormal, Normal, StudentT, Uniform

__all__ = [
    "Categorical",
    "Cauchy",
    "Custom",
    "Exponential",
    "Gamma",
    "InverseCdf",
    "Joint",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "Parametric",
    "Proposal",
    "StudentT",
    "Uniform",
    "defensive",
    "from_cdf",
    "wrap",
]
