"""Hand calls to this thread, local threads or processes, or the user's executor."""

import logging
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

from pymc_regen._sampling.parcels import NotDelivered, Parcel, call_with_parcels, release
from pymc_regen._sampling.processes import LocalProcesses
from pymc_regen._sampling.protocol import TourSampler

_log = logging.getLogger("pymc.regen")

_POLL_SECONDS = 0.1
_MAX_CRASHES = 3
#: Calls that may wait at an executor whose size is unknown or may change.
_LARGE_QUEUE = 4096


def is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


@dataclass
class _Call:
    tag: Any
    function: Callable[..., Any]
    parcels: tuple[Parcel, Parcel]
    args: tuple[Any, ...]
    lacking: set[str] = field(default_factory=set)


class Workers:
    """Runs ``function(sampler, shared, *args)`` and redoes it if its worker dies.

    The sampler and ``shared`` are sent only to a worker that says it lacks them. ``prime`` is
    called before local workers start, so that they share what it compiles.
    """

    def __init__(
        self, sampler: TourSampler, cores: int, executor: Any, prime: Callable[[], Any]
    ) -> None:
        self._cores, self._prime = cores, prime
        self._client = executor if is_dask_client(executor) else None
        self._executor: Executor | None = (
            executor if self._client is None else executor.get_executor(pure=False)
        )
        self._owned = False
        self._crashes = 0
        self._answered = False
        self._waiting: deque[_Call] = deque()
        self._running: dict[Future[Any], _Call] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._sampler = self._wrap(sampler)
        self._shared: Parcel | None = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stop_executor()
        for parcel in (self._sampler, self._shared):
            self._withdraw(parcel)

    @property
    def inline(self) -> bool:
        """Whether calls run in the caller's thread."""
        return self._executor is None and self._cores == 1

    def submit(self, tag: Any, function: Callable[..., Any], shared: Any, *args: Any) -> None:
        """Queue a call. ``shared`` may change only when no earlier call is outstanding."""
        if self._shared is None or self._shared.value is not shared:
            self._withdraw(self._shared)
            self._shared = self._wrap(shared)
        self._waiting.append(_Call(tag, function, (self._sampler, self._shared), args))

    def collect(self, advance: Callable[[int], None] = lambda n: None) -> tuple[Any, Any]:
        """Wait for a call, and return its tag with its result or the exception that it raised."""
        while not self.inline:
            try:
                self._send()
                future = self._finished.get(timeout=_POLL_SECONDS)
                if future not in self._running:
                    continue
                outcome = future.exception() or future.result()
                if isinstance(outcome, BrokenExecutor):
                    raise outcome
            except Empty:
                continue
            except BrokenExecutor as error:
                self._recover(error)
                continue
            finally:
                if isinstance(self._executor, LocalProcesses):
                    advance(self._executor.new_progress())
            call = self._running.pop(future)
            if not isinstance(outcome, NotDelivered):
                self._answered, self._crashes = True, 0
                return call.tag, outcome
            call.lacking.update(outcome.tokens)
            self._waiting.appendleft(call)
        call = self._waiting.popleft()
        try:
            return call.tag, call.function(*(p.value for p in call.parcels), *call.args)
        except Exception as error:
            return call.tag, error

    def _send(self) -> None:
        if self._executor is None:
            self._prime()
            pool = ThreadPoolExecutor if self._sampler.value.threaded else LocalProcesses
            self._executor, self._owned = pool(self._cores), True
        room = self._room()
        while self._waiting and len(self._running) < room:
            call = self._waiting[0]
            tokens = [parcel.token for parcel in call.parcels]
            enclosed = {p.token: p.pickled for p in call.parcels if p.token in call.lacking}
            future = self._executor.submit(
                call_with_parcels, call.function, tokens, enclosed, call.args
            )
            self._running[future] = self._waiting.popleft()
            future.add_done_callback(self._finished.put)

    def _room(self) -> int:
        """How many calls may be with the executor at once."""
        if self._client is not None:
            return _LARGE_QUEUE
        size = getattr(self._executor, "_max_workers", None)
        if not self._answered:  # One call a worker, lest every call carry the parcels.
            return size or self._cores
        return 2 * size if size else _LARGE_QUEUE

    def _recover(self, error: BrokenExecutor) -> None:
        self._crashes += 1
        if self._crashes > _MAX_CRASHES:
            raise RuntimeError(
                f"Workers died {self._crashes} times in a row. They may be running out of "
                "memory, or failing to start: try fewer cores, or cores=1 to see the error."
            ) from error
        _log.warning(
            "A worker died. Its work will be redone%s.",
            "" if self._owned else " on this machine, because the executor cannot be restarted",
        )
        self._waiting.extendleft(reversed(self._running.values()))
        self._stop_executor()

    def _stop_executor(self) -> None:
        executor, running = self._executor, self._running
        self._executor, self._running, self._answered = None, {}, False
        if isinstance(executor, LocalProcesses):
            executor.stop()
        elif executor is not None and self._owned:
            executor.shutdown(wait=False, cancel_futures=True)
        else:
            for future in running:
                future.cancel()

    def _wrap(self, value: Any) -> Parcel:
        parcel = Parcel(value)
        if self._client is not None:
            from pymc_regen._sampling.dask_plugin import Delivery

            self._client.register_plugin(Delivery(parcel))
        return parcel

    def _withdraw(self, parcel: Parcel | None) -> None:
        if parcel is None:
            return
        release(parcel.token)
        if self._client is not None:
            # A cluster that has gone away must not cost the user the draws.
            with suppress(Exception):
                self._client.unregister_worker_plugin(parcel.token)
