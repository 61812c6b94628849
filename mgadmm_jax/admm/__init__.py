"""The mathematics: the three updates of (17), the sGS sweep, subproblems and KKT residuals."""
