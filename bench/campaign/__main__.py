"""Run the campaign, and print each part's largest command beside a leaky integrator's."""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from bench.campaign.checks import MOST, check, draw
from bench.campaign.faults import PARTS


def one(seed, backend):
    case = draw(seed, backend)
    with np.errstate(all="ignore"):
        _, ours, broken = check(case, backend)
        _, theirs, _ = check(case, backend, "integrator")
    return ours, theirs, [f"seed {seed}, {case}: {promise}" for promise in broken]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", default="numba")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.draws)
    ratios = defaultdict(list)
    failures = 0
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(one, backend=options.backend), seeds)
        for seed, (ours, theirs, broken) in zip(seeds, results, strict=True):
            ratios[list(PARTS)[seed % len(PARTS)]].append((ours, theirs))
            failures += bool(broken)
            for line in broken:
                print(line, flush=True)
    print(f"| First fault | Our median | Our largest | Its median | Its share past {MOST:g} |")
    for part, pairs in ratios.items():
        ours, theirs = np.transpose(pairs)
        figures = f"{np.median(ours):.1f} | {ours.max():.1f} | {np.median(theirs):.2g}"
        print(f"| {part} | {figures} | {np.mean(theirs > MOST):.0%} |")
    theirs = np.concatenate(list(ratios.values()))[:, 1]
    print(f"the integrator's commands passed 1000 in {np.sum(theirs > 1e3)} draws")
    print(f"{failures} of {len(seeds)} draws broke a promise")


if __name__ == "__main__":
    main()
