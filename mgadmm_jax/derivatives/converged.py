"""The point at which a derivative is taken."""

from ..base.device import Profile
from ..base.pytrees import Array, pytree
from ..iteration.basis import Options
from ..problem.state import State


@pytree
class Converged:
    """Where a run has ended. Nothing here carries a derivative."""

    options: Options
    profile: Profile
    state: State  # as `iteration.storage` keeps it
    sigma: Array
    solved: Array
