"""This checkout's logp and gradient against another's, in alternation on one core.

Both must have their library built in place. Each runs this checkout's cases, in a process of its
own, and the times are those of each one's fastest burst.
"""

import argparse
import multiprocessing
import sys
from pathlib import Path

import timing

timing.pin_to_one_core()  # before any library sizes its thread pool

HERE = Path(__file__).resolve().parents[1]
ROUNDS, BURST = 200, 0.002


def serve(checkout, folder, pipe):
    """Builds each (case, instruction set) that it is sent, and times each number of calls."""
    sys.path.insert(0, str(checkout))
    import cases

    from pymc_spleaf._native import binding

    if not Path(binding.__file__).is_relative_to(checkout):
        sys.exit(f"{checkout} holds no pymc_spleaf.")
    cases.usable = lambda builders: {}  # the peers are slow to compile
    pipe.send(binding.AVAILABLE)
    while True:
        request = pipe.recv()
        if isinstance(request, tuple):
            name, isa = request
            binding.isa = binding.INSTRUCTION_SETS.index(isa)
            label, function, _ = cases.catalogue(folder)[name]()
            pipe.send((label, function()))
        else:
            pipe.send(timing.seconds_per_call(function, request))


def start(checkout, folder):
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    context.Process(target=serve, args=(checkout, folder, other_end), daemon=True).start()
    return pipe


def ask(pipe, request):
    pipe.send(request)
    return pipe.recv()


def row(pipes, name, isa):
    import numpy as np

    (label, own), (_, other) = (ask(pipe, (name, isa)) for pipe in pipes)
    for ours, theirs in zip(own, other, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8, err_msg=label)
    seconds = ask(pipes[0], 1)
    calls = max(2, int(BURST / ask(pipes[0], 2)))
    rounds = min(ROUNDS, 5 + int(1 / seconds))
    own, other = np.min([[ask(pipe, calls) for pipe in pipes] for _ in range(rounds)], axis=0)
    return [label, isa, timing.duration(own), timing.duration(other), f"{other / own:.2f}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the other checkout")
    parser.add_argument("cases", nargs="*", default=["paper"], help="as in ratios.py")
    parser.add_argument("--data", help="the folder with the published files")
    args = parser.parse_args()

    pipes = [start(checkout, args.data) for checkout in (HERE, args.checkout.resolve())]
    available, _ = (pipe.recv() for pipe in pipes)
    print("| case | instruction set | here | there | ratio |\n|---|---|---|---|---|")
    for name in args.cases:
        for isa in reversed(available):
            print(f"| {' | '.join(row(pipes, name, isa))} |", flush=True)


if __name__ == "__main__":
    main()
