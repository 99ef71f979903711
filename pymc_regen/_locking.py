"""One lock, which lets a single thread at a time work on models.

PyTensor's settings, its compiled functions and ``pm.Data`` all belong to the whole process, and so
do the functions that this package keeps from call to call.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_lock, _this_thread = threading.Lock(), threading.local()


def _is_held() -> bool:
    return getattr(_this_thread, "holds", False)


@contextmanager
def locked() -> Iterator[None]:
    """Hold the lock, unless this thread does already."""
    if _is_held():
        yield
        return
    _acquire()
    try:
        yield
    finally:
        _release()


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads work while this one waits for them."""
    if not _is_held():
        yield
        return
    _release()
    try:
        yield
    finally:
        _acquire()


def one_at_a_time(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make calls from several threads take turns."""

    @wraps(function)
    def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with locked():
            return function(*args, **kwargs)

    return in_turn


def _acquire() -> None:
    _lock.acquire()
    _this_thread.holds = True


def _release() -> None:
    if _is_held():  # Ctrl-C may have ended the wait to take it back.
        _this_thread.holds = False
        _lock.release()


def _renew() -> None:
    """A forked child has none of the threads that may have held the lock."""
    global _lock
    _lock, _this_thread.holds = threading.Lock(), False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
