"""Monte Carlo studies: one runner, and the papers' studies as data for it."""

from fieldfit.studies.catalogue import NAMES, named
from fieldfit.studies.results import Results, Row
from fieldfit.studies.runner import run
from fieldfit.studies.specification import Estimator, PredictionCase, Setting, Study, load_study

__all__ = [
    "NAMES",
    "Estimator",
    "PredictionCase",
    "Results",
    "Row",
    "Setting",
    "Study",
    "load_study",
    "named",
    "run",
]
