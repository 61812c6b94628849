"""Estimators for scikit-learn. Needs the `sklearn` extra."""

from ..base.extras import needs_extra

with needs_extra("sklearn", __name__):
    from .graphical_lasso import GraphicalLasso
    from .graphical_lasso_cv import GraphicalLassoCV
    from .robust_pca import RobustPCA

__all__ = ["GraphicalLasso", "GraphicalLassoCV", "RobustPCA"]
