"""Our compiled logp and gradient against each peer's, in alternation on one core."""

import argparse
import os

import timing

timing.pin_to_one_core()  # before any library sizes its thread pool
os.environ["JAX_ENABLE_X64"] = "1"

SLOW_PEERS = ("predict", "periodogram")  # by default, timed on the first instruction set only


def row(label, ours, peers):
    import numpy as np

    for peer, function in peers.items():
        np.testing.assert_allclose(ours()[0], function()[0], rtol=1e-8, atol=1e-8, err_msg=peer)
    times = timing.alternate({"ours": ours, **peers})
    own = times.pop("ours")
    ranked = [f"{peer} {timing.duration(times[peer])}" for peer in sorted(times, key=times.get)]
    ratio = f"{min(times.values()) / own:.1f}×" if times else ""
    return [label, timing.duration(own), "".join(ranked[:1]), ratio, ", ".join(ranked[1:])]


def main():
    import cases
    import pymc as pm

    from pymc_spleaf._native import binding

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases.catalogue(None))}")
    parser.add_argument("--data", help="the folder with the published files")
    args = parser.parse_args()

    catalogue, first = cases.catalogue(args.data), binding.INSTRUCTION_SETS[binding.isa]
    runs = {first: list(catalogue)}
    if first == "avx512" and not os.environ.get("PYMC_SPLEAF_ISA"):
        runs["avx2"] = [name for name in catalogue if name not in SLOW_PEERS]
    for isa, names in runs.items():
        binding.isa = binding.INSTRUCTION_SETS.index(isa)
        print(f"\nPyMC {pm.__version__}, {isa}\n")
        print("| case | ours | fastest peer | ratio | other peers |\n|---|---|---|---|---|")
        for name in args.cases or names:
            print(f"| {' | '.join(row(*catalogue[name]()))} |", flush=True)


if __name__ == "__main__":
    main()
