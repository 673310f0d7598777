"""The spread between replicates and the chance of extinction, without simulating. `docs/variance.md` has the method."""

from ibm._theory.variance.extinction import extinction_by_time
from ibm._theory.variance.lineage import extinction_from_one
from ibm._theory.variance.predict import CovarianceSolver, predict_variance
from ibm._theory.variance.result import Extinction, Moments, Variance

__all__ = [
    "CovarianceSolver",
    "Extinction",
    "Moments",
    "Variance",
    "extinction_by_time",
    "extinction_from_one",
    "predict_variance",
]
