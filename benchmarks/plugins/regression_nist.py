"""Correct digits on NIST's certified regressions, beside NumPy's `lstsq`."""

import argparse
import re
from typing import NamedTuple

import numpy as np

import sketchd
from benchmarks.datasets import data_path


class Certified(NamedTuple):
    """The intercept comes last."""

    coefficients: np.ndarray
    standard_errors: np.ndarray
    r_squared: float


def nist(name):
    """The rows, with the target first and a polynomial's powers written out, and their answer."""
    path = data_path(f"nist/{name}.dat")
    text, data = path.read_text(), np.loadtxt(path, skiprows=60)
    listed = np.array(re.findall(r"^ +B\d+ +(\S+) +(\S+)\s*$", text, re.MULTILINE), float)
    if data.shape[1] == 2:
        data = np.column_stack([data[:, 0], data[:, 1:] ** np.arange(1, len(listed))])
    r_squared = float(re.search(r"R-Squared +(\S+)", text)[1])
    return data, Certified(*np.roll(listed, -1, axis=0).T, r_squared)


def digits(found, certified):
    """The fewest correct digits, of the 15 certified. Errors around zero count as absolute."""
    errors = np.abs(np.subtract(found, certified)) / np.where(certified, np.abs(certified), 1)
    return -np.log10(max(errors.max(), 1e-15))


def fit(method, data, seed):
    options = {"inputs": ["rows"], "target": 0, "intercept": True, "seed": seed}
    result = sketchd.solve("regression", data, method=method, **options).result
    return [*result["coefficients"].values(), result["intercept"]]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Data | `exact` | `refined` (worst of 20 seeds) | `lstsq` |\n|---|---|---|---|")
    for name in ("Norris", "Longley", "Wampler1", "Filip"):
        data, certified = nist(name)
        design = np.column_stack([data[:, 1:], np.ones(len(data))])
        fits = [
            fit("exact", data, 0),
            [fit("refined", data, seed) for seed in range(20)],
            np.linalg.lstsq(design, data[:, 0], rcond=1e-300)[0],
        ]
        print(f"| {name} |", *(f"{digits(x, certified.coefficients):.1f} |" for x in fits))
