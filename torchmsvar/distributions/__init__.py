"""Pyro distributions for switching vector autoregressions."""

from torchmsvar.distributions.inverse_wishart import InverseWishart
from torchmsvar.distributions.markov_switching import MarkovSwitchingVAR
from torchmsvar.distributions.matrix_normal import MatrixNormal
from torchmsvar.distributions.mniw import MatrixNormalInverseWishart

__all__ = ["InverseWishart", "MarkovSwitchingVAR", "MatrixNormal", "MatrixNormalInverseWishart"]
