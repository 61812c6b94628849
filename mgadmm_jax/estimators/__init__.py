"""Estimators for scikit-learn. Needs the `sklearn` extra."""

from ..base.extras import needs_extra

with needs_extra("sklearn", __name__):
    from .glm import GLMClassifier, GLMRegressor
    from .glm_cv import GLMClassifierCV, GLMRegressorCV
    from .graphical_lasso import GraphicalLasso, graphical_lasso
    from .graphical_lasso_cv import GraphicalLassoCV
    from .graphical_lasso_ic import GraphicalLassoIC
    from .joint import JointGraphicalLasso
    from .latent import LatentGraphicalLasso
    from .robust_pca import RobustPCA

__all__ = [
    "GLMClassifier",
    "GLMClassifierCV",
    "GLMRegressor",
    "GLMRegressorCV",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GraphicalLassoIC",
    "JointGraphicalLasso",
    "LatentGraphicalLasso",
    "RobustPCA",
    "graphical_lasso",
]
