"""Importance sampling: weights and estimates, resampling, and the tuning and checking of proposals."""

from jaxsamp.importance.checking import check_proposal
from jaxsamp.importance.iterated_sir import iterated_sir
from jaxsamp.importance.resampling import resample
from jaxsamp.importance.sir import sir
from jaxsamp.importance.tuning.tune import tune
from jaxsamp.importance.weights import importance_sample

__all__ = ["check_proposal", "importance_sample", "iterated_sir", "resample", "sir", "tune"]
