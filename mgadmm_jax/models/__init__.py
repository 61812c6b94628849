"""Problems in their users' words. Each maps itself onto (1), and the answer back."""

from .cone_program import ConicSolution
from .conic import Conic
from .files import Program, read_program
from .inverse_covariance import InverseCovariance
from .joint_covariance import JointInverseCovariance
from .latent_covariance import LatentInverseCovariance, LatentInverseCovarianceSolution
from .log_det import InverseCovarianceSolution
from .nearest_correlation import NearestCorrelation, NearestCorrelationSolution
from .penalized_qp import PenalizedQP
from .qp import QP, QPSolution
from .robust_pca import RobustPCA, RobustPCASolution
from .sdp import SDP, SDPSolution
from .selection import extended_bic

__all__ = [
    "QP",
    "SDP",
    "Conic",
    "ConicSolution",
    "InverseCovariance",
    "InverseCovarianceSolution",
    "JointInverseCovariance",
    "LatentInverseCovariance",
    "LatentInverseCovarianceSolution",
    "NearestCorrelation",
    "NearestCorrelationSolution",
    "PenalizedQP",
    "Program",
    "QPSolution",
    "RobustPCA",
    "RobustPCASolution",
    "SDPSolution",
    "extended_bic",
    "read_program",
]
