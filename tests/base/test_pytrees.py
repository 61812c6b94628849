import jax

from mgadmm_jax import prox


def test_terms_with_the_same_fields_have_different_structures():
    assert jax.tree.structure(prox.L2Ball(1.0)) != jax.tree.structure(prox.LInfBall(1.0))
    assert jax.tree.structure(prox.L2Ball(1.0)) == jax.tree.structure(prox.L2Ball(2.0))
