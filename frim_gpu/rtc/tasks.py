"""Work that other threads hand to the loop's, which takes a step of it after each frame.

A task is a generator. It is sent a `Tick` for each frame, or None if the wait for one was in vain.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value")

_POLL, _STARTING = 0.1, 5.0  # Seconds.


class Tick(NamedTuple):
    """A frame that has just been answered."""

    skipped: int  # Frames before it.
    present: Sequence[bool]  # Whether each sensor had a part in it.


Steps = Generator[None, Tick | None, Value]


@dataclass(eq=False)
class _Task:
    steps: Steps[Any]
    has_begun: bool = False
    is_cancelled: bool = False
    result: Any = None
    error: Exception | None = None
    ended: threading.Event = field(default_factory=threading.Event)
    claim: threading.Lock = field(default_factory=threading.Lock)  # To begin it, or to withdraw it.


class Tasks:
    """Only the loop's thread calls `advance` and `close`."""

    def __init__(self) -> None:
        self.pending: deque[_Task] = deque()
        self._is_closed = False

    def run(
        self, steps: Steps[Value], look: Callable[[], object] = lambda: None, must_run: bool = False
    ) -> Value:
        """Return a task's result. Call `look` meanwhile, and cancel the task if that raises.

        It is withdrawn if the loop does not begin it soon, unless it `must_run`.
        """
        task = _Task(steps)
        self.pending.append(task)
        waited = 0.0
        try:
            while not task.ended.wait(_POLL):
                waited += _POLL
                is_overdue = waited > _STARTING and not must_run
                if (self._is_closed or is_overdue) and task.claim.acquire(blocking=False):
                    raise ValueError("the loop is not running, or its output is locked")
                look()
        finally:
            task.is_cancelled = True
        if task.error:
            raise task.error
        return task.result

    def call(self, function: Callable[[], Value]) -> Value:
        """Return the result of a call between two frames."""

        def steps() -> Steps[Value]:
            yield from ()
            return function()

        return self.run(steps())

    def advance(self, tick: Tick | None) -> None:
        """Take a step of each task. Whatever goes wrong in one is its caller's to hear."""
        for _ in range(len(self.pending)):
            task = self.pending.popleft()
            if task.is_cancelled or not (task.has_begun or task.claim.acquire(blocking=False)):
                continue
            try:
                task.steps.send(tick if task.has_begun else None)
            except StopIteration as end:
                task.result = end.value
            except Exception as error:
                task.error = error
            else:
                task.has_begun = True
                self.pending.append(task)
                continue
            task.ended.set()

    def close(self) -> None:
        """End every task."""
        self._is_closed = True
        while self.pending:
            task = self.pending.popleft()
            task.error = ValueError("serve is stopping")
            task.ended.set()
