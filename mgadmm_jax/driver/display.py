"""The live display of `verbose=True`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base.batching import batch_max
from ..base.extras import progress_bar
from ..base.pytrees import Array


class Display:
    """One line that shows the iteration, the residuals and sigma, until the run ends."""

    def __init__(self) -> None:
        self._line: Any = None

    def show(
        self,
        running: ArrayLike,
        iteration: ArrayLike,
        primal: ArrayLike,
        dual: ArrayLike,
        sigma: ArrayLike,
    ) -> None:
        if self._line is None:
            self._line = progress_bar(unit=" iterations")
        text = f"primal {primal:.1e}, dual {dual:.1e}, sigma {sigma:.2g}"
        self._line.set_postfix_str(text, refresh=False)
        self._line.update(np.asarray(iteration, int).item() - self._line.n)
        if not running:
            self.close()

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
        self._line = None


# One display for all compiled programs: a new object in each would make each a new program.
_from_compiled_code = Display()


def show_from_loop(*values: Array | bool) -> None:
    """Call `Display.show` from compiled code. A batch shows its largest values."""
    jax.debug.callback(_from_compiled_code.show, *(batch_max(jnp.asarray(own)) for own in values))
