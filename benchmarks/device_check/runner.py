"""Running jobs side by side, each in a process of its own and within a time limit.

Most of a job's time goes into compiling, which the host's cores do in parallel. A job then asks to
be alone for its timings. Once all that are running have asked, they take their turns in order.
"""

import contextlib
import dataclasses
import multiprocessing
import multiprocessing.connection
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from mgadmm_jax.base import device

from ..datasets import MissingDataError
from ..timing import keep_freed_memory

Row = dict[str, Any]

VERIFIED, UNSOLVED, SKIPPED = "verified", "unsolved", "skipped"
WRONG, CRASHED, TIMED_OUT, NOT_RUN = "WRONG", "CRASHED", "TIMED OUT", "NOT RUN"

# The whole check, a job up to its turn, and a turn, in seconds on a GPU.
ALL_SECONDS = 470
PREPARING_SECONDS = 120
TURN_SECONDS = 40


class Settings(NamedTuple):
    quick: bool = False
    patience: float = 1.0  # the factor on every time limit
    workers: int = 1


class Run:
    """What a job is given."""

    def __init__(self, settings: Settings, pipe: Any) -> None:
        self.quick, self.patience, self._pipe = settings.quick, settings.patience, pipe

    def wait_until_alone(self, seconds: float = TURN_SECONDS) -> None:
        """From now on no other job works. This one must end within so many seconds."""
        self._pipe.send(seconds * self.patience)
        self._pipe.recv()
        keep_freed_memory()


class Job(NamedTuple):
    """`work` gives a row with an "outcome". The check passes if that is one of `accepted`."""

    work: Callable[[Run], Row]
    accepted: tuple[str, ...] = (VERIFIED, SKIPPED)


def outcome_of(solved: Any, right: Any) -> str:
    """From the solver's claim and the judge's verdict."""
    return (VERIFIED if right else WRONG) if solved else UNSOLVED


def _serve(job: Job, settings: Settings, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if settings.quick:
        jax.config.update("jax_platforms", "cpu")
    else:  # A first call is timed too.
        jax.config.update("jax_enable_compilation_cache", False)
    try:
        row = job.work(Run(settings, pipe))
    except ModuleNotFoundError as error:
        row = {"outcome": SKIPPED, "reason": f"{error.name} is not installed"}
    except MissingDataError as error:
        row = {"outcome": SKIPPED, "reason": str(error)}
    except Exception as error:  # Whatever it is, the other jobs go on.
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        row = {"outcome": CRASHED, "reason": reason[:200], "traceback": traceback.format_exc()}
    pipe.send(row)


@contextlib.contextmanager
def accelerators_route(**changes: Any) -> Iterator[device.Profile]:
    """That of the device, or of a GPU if it is a CPU, with these changes to its profile."""
    own = device.profile_of(())
    profile = dataclasses.replace(device.ACCELERATOR if own == device.CPU else own, **changes)
    with contextlib.nullcontext() if profile == own else device.assuming(profile):
        yield profile


@dataclasses.dataclass
class _Child:
    name: str
    process: Any
    pipe: Any
    deadline: float
    turn: float | None = None  # its length, while the job waits for it

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def news(self, until: float) -> Row | None:
        """Its row if it has ended, or must end now."""
        try:
            message = self.pipe.recv() if self.pipe.poll() else None
        except (EOFError, ConnectionError):
            self.process.join(1)
            return {"outcome": CRASHED, "reason": f"exit code {self.process.exitcode}"}
        if isinstance(message, dict):
            return message
        if message is not None:
            self.turn, self.deadline = message, until
        if time.monotonic() < min(self.deadline, until):
            return None
        return {"outcome": TIMED_OUT if self.turn is None else NOT_RUN}


def _started(name: str, job: Job, settings: Settings) -> _Child:
    # A fork of this server has the packages imported, and has never started a backend of JAX.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([f"{__package__}.jobs"])
    pipe, other_end = context.Pipe()
    process = context.Process(target=_serve, args=(job, settings, other_end), daemon=True)
    process.start()
    other_end.close()
    return _Child(name, process, pipe, time.monotonic() + PREPARING_SECONDS * settings.patience)


def rows_of(jobs: dict[str, Job], settings: Settings) -> Iterator[Row]:
    """One row for each job, as it ends."""
    until, ahead = time.monotonic() + ALL_SECONDS * settings.patience, list(jobs)
    children: list[_Child] = []
    taking_turns = False
    try:
        while children or (ahead and time.monotonic() < until):
            taking_turns = taking_turns and bool(children)
            room = 0 if taking_turns or time.monotonic() >= until else settings.workers
            while ahead and len(children) < room:
                children.append(_started(name := ahead.pop(0), jobs[name], settings))
            if children and all(child.turn is not None for child in children):
                taking_turns, first = True, children[0]
                first.deadline, first.turn = time.monotonic() + (first.turn or 0), None
                with contextlib.suppress(ConnectionError):  # `news` will tell of that.
                    first.pipe.send("your turn")
            multiprocessing.connection.wait([child.pipe for child in children], timeout=0.1)
            for child in list(children):
                if row := child.news(until):
                    children.remove(child)
                    child.end()
                    yield {"job": child.name} | row
    finally:
        for child in children:
            child.end()
    yield from ({"job": name, "outcome": NOT_RUN} for name in ahead)
