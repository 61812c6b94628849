"""Timing a solver in a process of its own, while nothing else runs."""

import contextlib
import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from .peers import Timed
from .timing import REPEATING_SECONDS, keep_freed_memory, repeated, timed

# A peer has no compiler, so a first call of this length stands for the repeated one too.
LONG_CALL = 5.0


class Timing(NamedTuple):
    answer: Any
    status: str
    seconds: float | None  # the shortest call
    first_call: float | None = None


@functools.cache
def _context() -> Any:
    # A fork of this server has the packages imported, and has never started a backend of JAX.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.processes", "mgadmm_jax", "scipy.sparse"])
    return context


def _serve(pipe: Any, task: bytes) -> None:
    warnings.simplefilter("ignore")
    cloudpickle.loads(task)(pipe.send)


@contextlib.contextmanager
def _child(task: Callable[[Callable[[Any], None]], None]) -> Any:
    """Yields the pipe on which `task(send)` reports."""
    receiver, sender = _context().Pipe(duplex=False)
    child = _context().Process(target=_serve, args=(sender, cloudpickle.dumps(task)))
    child.start()
    sender.close()
    try:
        yield receiver
    finally:
        child.kill()
        child.join()
        receiver.close()


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with _child(lambda send: send(function(*args))) as pipe:
        return pipe.recv()


def _report_peer(prepare: Callable[..., Timed], args: tuple, send: Callable[[Any], None]) -> None:
    try:
        solve = prepare(*args)
        send("started")
        (answer, claim), first = timed(solve)
        status = claim if isinstance(claim, str) else "SOLVED" if claim else "unsolved"
        send(Timing(answer, status, first, first))
        keep_freed_memory()
        send(repeated(solve, least=2)[1] if first < LONG_CALL else first)
    except ImportError:
        send(Timing(None, "missing", None))
    except Exception as error:  # Any failure of a peer is a result to report.
        send(Timing(None, f"failed: {type(error).__name__}", None))


def peer_timing(prepare: Callable[..., Timed], args: tuple, limit: float) -> Timing:
    """The answer is None if the peer is missing, fails, or takes longer than `limit`."""
    with _child(functools.partial(_report_peer, prepare, args)) as pipe:
        try:
            if (found := pipe.recv()) != "started":
                return found
            found = pipe.recv() if pipe.poll(limit) else Timing(None, "timed out", limit, limit)
            if found.answer is None:
                return found
            # A repeat that hangs leaves the first call's time standing.
            again = pipe.recv() if pipe.poll(2 * limit + REPEATING_SECONDS) else limit
        except EOFError:
            return Timing(None, "failed: crashed", None)
    return (
        again
        if isinstance(again, Timing)
        else found._replace(seconds=min(again, found.seconds or again))
    )
