"""Several sensors' streams as one, joined by `frame_id`.

A frame is the id that most of the slopes agree on, so no one camera can lead the rest astray. It
is taken once every sensor that is due has come, or `wait` seconds after most of them have. A
sensor that misses a frame is not waited for again until it has sent another.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from frim_gpu.rtc.streams import TIMEOUT, Input

_NAP = 1e-4  # Seconds between looks, once the frames have paused.


@dataclass(eq=False)
class _Member:
    source: Input
    weight: int
    is_fresh: bool = False  # Whether its buffer holds a frame that has not been taken.
    is_awaited: bool = True
    arrivals: int = 0  # Since the last frame was taken.
    period: int = 1  # From one of its ids to the next.
    checked: float = 0.0

    def poll(self) -> None:
        source = self.source
        count = source.count
        label = source.frame_id
        attachments = source.attachments
        if not source.has_news:
            return
        self.is_fresh = source.take(0)  # A read that fails may have torn the buffer.
        if self.is_fresh:
            self.is_awaited = True
            self.arrivals = self.arrivals + 1
            if label and attachments == source.attachments:
                self.period = max((source.frame_id - label) // (source.count - count), 1)

    def has(self, label: int) -> bool:
        """A stream with no ids is joined by its time of arrival."""
        return self.is_fresh and (self.source.frame_id == label or not self.source.is_labelled)

    def is_due(self, label: int) -> bool:
        """Whether it should have this frame, and has not sent it or a later one."""
        source = self.source
        if not (self.is_awaited and source.is_attached):
            return False
        if not source.is_labelled:
            return not self.is_fresh
        return not 0 <= label - source.frame_id < self.period and not (
            self.is_fresh and source.frame_id > label
        )


class Joined:
    """Reads as an `Input` does. `present` says which of the inputs the last frame has."""

    def __init__(
        self, inputs: Sequence[Input], weights: Sequence[int], spin: float, wait: float
    ) -> None:
        self._members = [_Member(*pair) for pair in zip(inputs, weights, strict=True)]
        self.spin = spin
        self._wait = wait
        self.present = [False] * len(inputs)
        self.count = self.frame_id = self.skipped = 0
        self.time = 0.0
        self._label = -1

    @property
    def restarts(self) -> int:
        """How often a stream was made again."""
        return sum(member.source.restarts for member in self._members)

    def connect(self) -> None:
        """Attach to the streams that are there."""
        for member in self._members:
            member.source.connect()

    def reweigh(self, weights: Sequence[int]) -> None:
        """Go on with inputs that have been redirected, and so have lost any frame in hand."""
        for member, weight in zip(self._members, weights, strict=True):
            member.weight = weight
            member.is_fresh = False

    def close(self) -> None:
        """Let go of them."""
        for member in self._members:
            member.source.close()

    def read(self) -> bool:
        """Wait briefly for a frame, and return whether there was one."""
        self._revive()
        end = time.monotonic() + TIMEOUT
        deadline = math.inf
        while True:
            for member in self._members:
                member.poll()
            label = self._leader()
            now = time.monotonic()
            come = [m for m in self._members if label is not None and m.has(label)]
            due = [m for m in self._members if label is not None and m.is_due(label)]
            if label is not None and (not due or any(member.arrivals for member in come)):
                # If the few send twice and the many not at all, the many have stopped.
                is_most = _weight(come) >= _weight(due) or any(m.arrivals > 1 for m in come)
                deadline = min(deadline, now + (self._wait if is_most else TIMEOUT))
                if not due or now >= deadline:
                    self._take(label, come, due)
                    return True
            elif now >= end:
                return False
            if not 0 <= time.time() - self.time < self.spin:
                time.sleep(_NAP)

    def _leader(self) -> int | None:
        """Return the id of the next frame, if any of it has come."""
        votes: Counter[int] = Counter()
        for member in self._members:
            if member.is_fresh and member.source.is_labelled:
                votes[member.source.frame_id] += member.weight
        # An old id is a late frame, unless most of the slopes have started again from it.
        live = _weight([member for member in self._members if member.is_awaited])
        ranked = [(w, k) for k, w in votes.items() if k > self._label or 2 * w > live]
        if ranked and (label := max(ranked)[1]) != self._label:
            return label
        is_unlabelled = any(m.is_fresh and not m.source.is_labelled for m in self._members)
        return self._label + 1 if is_unlabelled else None

    def _take(self, label: int, come: list[_Member], due: list[_Member]) -> None:
        self.skipped = min(member.source.skipped + max(member.arrivals - 1, 0) for member in come)
        self.time = max(member.source.time for member in come)
        self._label = self.count = self.frame_id = label
        for k, member in enumerate(self._members):
            self.present[k] = member in come
            member.is_fresh &= member not in come and member.source.frame_id > label
            member.is_awaited &= member not in due
            member.arrivals = 0

    def _revive(self) -> None:
        """Now and then, look for a silent stream's successor."""
        now = time.time()
        for member in self._members:
            if not 0 <= now - max(member.source.time, member.checked) < TIMEOUT:
                member.checked = now
                member.source.revive()


def _weight(members: Sequence[_Member]) -> int:
    return sum(member.weight for member in members)
