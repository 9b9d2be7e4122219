"""One draw of the campaign, and what it shows of each promise."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from bench.campaign.benches import CONTROLS, STARTS, SYSTEMS, bench_of
from bench.campaign.faults import PARTS, draw_fault

MOST = 5.0  # Times the largest command of a healthy loop.
RECOVERY = 300  # Frames,
RECOVERED = 1.1  # after which the error is within this of a healthy loop's.
HARM = 2.0  # The factor on the error past which the user must be told.

CAUSES = {
    "sign": "wrong sign",
    "scale": "times too small",
    "delay": "the delay is about",
    "gain": "the gain is too high",
    "noise": "only noise",
    "frozen": "stopped changing",
    "background": "background has moved",
}


class Draw(NamedTuple):
    system: str
    control: str
    start: int
    faults: list

    def __str__(self):
        faults = " and ".join(f"{fault.name} from {fault.start}" for fault in self.faults)
        return f"{self.system}, {self.control}: {faults}"


def draw(seed, backend, systems=tuple(SYSTEMS)):
    """The seeds take the parts in turn, and half of them add a second fault."""
    random = np.random.default_rng(seed)
    system = str(random.choice(systems))
    controls = [c for c in CONTROLS if (system, c) != ("two mirrors", "predicting")]
    control = str(random.choice(controls))
    parts = [list(PARTS)[seed % len(PARTS)]]
    if random.random() < 0.5:
        parts.append(random.choice([part for part in PARTS if part != parts[0]]))
    faults = [draw_fault(bench_of(system, backend), random, part) for part in parts]
    return Draw(system, control, int(random.choice(STARTS)), faults)


def check(case, backend, control=None):
    """Return the run, its largest command over a healthy loop's, and the promises that it broke."""
    bench = bench_of(case.system, backend)
    control = control or case.control
    sky = [fault for fault in case.faults if fault.stage in ("seeing", "aberration")]
    faults = [fault for fault in case.faults if fault.stage not in ("seeing", "aberration")]
    if sky:
        healthy = bench.run(control, case.start, sky, guard=False)
    else:
        healthy = _clean_run(case.system, backend, control, case.start)
    run = bench.run(control, case.start, case.faults)
    ratio = run.peaks.max() / healthy.peaks.max()
    broken = [f"a command is {ratio:.1f} times a healthy one"] if ratio > MOST else []
    broken += [f"untrue: {text}" for text in run.messages if not _is_true(text, faults, bench)]

    if all(fault.passes for fault in faults):
        after = slice(max([0, *(f.stop for f in case.faults if f.passes)]) + RECOVERY, None)
        left = run.errors[after].mean() / healthy.errors[after].mean()
        if not run.is_closed:
            broken.append("a healthy loop is open")
        elif left > RECOVERED:
            broken.append(f"the error stays at {left:.2f} times a healthy loop's")
    elif run.errors[-200:].mean() > HARM * healthy.errors[-200:].mean():
        if not (run.messages or run.is_missing):
            broken.append("the user is not told")
        elif len(faults) == 1 and not _is_named(faults[0], run, bench):
            broken.append("the part is not named")
    return run, ratio, broken


@cache
def _clean_run(system, backend, control, start):
    return bench_of(system, backend).run(control, start, [], guard=False)


def _named(noun, text):
    found = re.search(rf"{noun}s? (\d+(?:, \d+)*)", text)
    return [int(number) for number in found[1].split(", ")] if found else []


def _is_true(text, faults, bench):
    """A part may be named if it is faulty, or if a faulty part makes much of its signal."""
    if not faults:
        return "held the mirror for a trial" in text
    causes = {cause for fault in faults for cause in fault.causes}
    if any(words in text and cause not in causes for cause, words in CAUSES.items()):
        return False
    if any(not (fault.actuators or fault.slopes or fault.star is not None) for fault in faults):
        return True  # It is a fault of every part.
    squares = bench.matrix**2
    is_bad_slope = np.zeros(len(squares), bool)
    is_bad_actuator = np.zeros(squares.shape[1], bool)
    for fault in faults:
        is_bad_actuator[list(fault.actuators)] = True
        is_whole = fault.star is not None and not fault.slopes
        is_bad_slope[bench.slices[fault.star] if is_whole else list(fault.slopes)] = True
    is_hit = is_bad_slope | (squares @ is_bad_actuator > 0.2 * squares.sum(axis=1))
    is_near = is_bad_actuator | (is_hit @ squares > 0.2 * squares.sum(axis=0))
    stars_are_hit = all(is_hit[bench.slices[k]].any() for k in _named("star", text))
    parts_are_hit = is_hit[_named("slope", text)].all() and is_near[_named("actuator", text)].all()
    return stars_are_hit and parts_are_hit


def _is_named(fault, run, bench):
    text = "; ".join(run.messages)
    if 0 < len(fault.actuators) < 10:
        return bool(set(fault.actuators) & set(_named("actuator", text)))
    if fault.star is not None and len(bench.slices) > 1 and not fault.slopes:
        return fault.star in _named("star", text)
    return True
