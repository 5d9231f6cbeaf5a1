"""Importance sampling: weights and estimates, resampling, and the tuning and checking of proposals."""

from jaxsamp.importance.resampling import resample

__all__ = ["resample"]
