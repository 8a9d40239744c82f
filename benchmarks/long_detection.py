"""The processor time of `detect` on simulated solar series of more rows and a longer span."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pymc_spleaf as ps

ROWS_A_DAY, PERIOD = 50, 7.3


def series(rows):
    rng = np.random.default_rng(0)
    day, place = np.divmod(np.arange(rows), ROWS_A_DAY)
    t = 58000 + day + place * 5 / 1440 + rng.uniform(0, 0.1, day.max() + 1)[day]
    daily = 0.5 * rng.normal(size=day.max() + 1)[day]
    rv = np.sin(2 * np.pi * t / PERIOD) + daily + rng.normal(size=rows)
    return pd.DataFrame({"time": t, "rv": rv, "rv_err": 0.8})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5])
    warnings.simplefilter("ignore")
    for rows in parser.parse_args().rows:
        data = ps.read_rv(series(rows))
        started = time.process_time()
        found = ps.detect(data, random_seed=1, cores=1, progressbar=False)
        seconds = time.process_time() - started
        periods = found.planets["period"].round(3).tolist()
        print(f"{rows} rows: {seconds:.0f} CPU-s; planets at {periods} d", flush=True)


if __name__ == "__main__":
    main()
