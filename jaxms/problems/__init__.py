"""Test problems with known minima: the paper's 34, a harder suite, constrained ones, and models."""

from jaxms.problems._catalog import CONSTRAINED, HARD, HARD_HELD_OUT, HARD_TUNING, PAPER, get, names
from jaxms.problems._clusters import morse, potential
from jaxms.problems._families import (
    cigar,
    cm,
    discus,
    exp,
    griewank,
    highelliptic,
    rastrigin,
    rosenbrock,
    schwefel,
    sinu,
    test2n,
    test30n,
)
from jaxms.problems._models import MODELS, MODELS_HELD_OUT, MODELS_TUNING, Model, model
from jaxms.problems._problem import Problem

__all__ = [
    "CONSTRAINED",
    "HARD",
    "HARD_HELD_OUT",
    "HARD_TUNING",
    "MODELS",
    "MODELS_HELD_OUT",
    "MODELS_TUNING",
    "PAPER",
    "Model",
    "Problem",
    "cigar",
    "cm",
    "discus",
    "exp",
    "get",
    "griewank",
    "highelliptic",
    "model",
    "morse",
    "names",
    "potential",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "sinu",
    "test2n",
    "test30n",
]
