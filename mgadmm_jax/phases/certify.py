"""Looking for a certificate in the drift of the iterates from one pause to the next."""

import optax

from ..base.pytrees import Data, pytree, static
from ..problem.model import Coordinates
from .phase import Finding, Phase, Scene, Standing
from .rays import find_ray

LEAST_PATIENCE = 30


@pytree
class Certify(Phase):
    """While the error keeps halving there is no call for a search, which may cost several eigh."""

    patience: int = static()  # iterations without that

    def quota(self, standing: Standing) -> Data:
        last_chance = ~standing.running & (standing.stalled >= LEAST_PATIENCE)
        # Without a solution, a run stalls from its start as a rule.
        outright = (standing.stalled >= self.patience) & (standing.stalled > 0.75 * standing.count)
        stalled = outright | (standing.stalled >= 4 * self.patience) | last_chance
        return standing.unsolved & (standing.tol > 0) & stalled

    def init(self, scene: Scene) -> Coordinates:
        return optax.tree.zeros_like(scene.form.ray_like(scene.state.coordinates))

    def report(self, scene: Scene, own: Coordinates) -> tuple[Finding, Coordinates]:
        here = scene.form.ray_like(scene.state.coordinates)
        proof = find_ray(scene.form, scene.scaling, scene.state, optax.tree.sub(here, own))
        return Finding(proof=proof), here
