"""Problems in their users' words. Each maps itself onto (1), and the answer back."""

from .conic import Conic, ConicSolution
from .inverse_covariance import InverseCovariance
from .log_det import InverseCovarianceSolution
from .nearest_correlation import NearestCorrelation, NearestCorrelationSolution
from .penalized_qp import PenalizedQP
from .qp import QP, QPSolution
from .robust_pca import RobustPCA, RobustPCASolution
from .sdp import SDP, SDPSolution

__all__ = [
    "QP",
    "SDP",
    "Conic",
    "ConicSolution",
    "InverseCovariance",
    "InverseCovarianceSolution",
    "NearestCorrelation",
    "NearestCorrelationSolution",
    "PenalizedQP",
    "QPSolution",
    "RobustPCA",
    "RobustPCASolution",
    "SDPSolution",
]
