"""One method on one input, over many seeds, judged against an exact answer."""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

import sketchd
from benchmarks.calibration import cases


@dataclass(frozen=True)
class Verdict:
    """`error` is what the promise bounds by eps; `covered`, whether the reported bounds held."""

    error: float
    covered: bool | None = None


@dataclass(frozen=True)
class Problem:
    """Data (a matrix for each input, or batches), a judge of results, and the lazy answer's error.

    The lazy answer is the one that takes no algorithm, such as zero.
    """

    data: Sequence
    judge: Callable[[dict], Verdict]
    trivial_error: float


@dataclass(frozen=True)
class Case:
    plugin: str
    method: str
    input: str
    problem: Callable[[], Problem]
    params: dict = field(default_factory=dict)
    #: Bury the data under far larger junk, and delete the junk.
    cancellation: bool = False
    #: Also run at other sizes, the quarter among them. Set it on the hardest input.
    sweep: bool = False
    #: Part of the cut that `make test` runs.
    quick: bool = False
    #: For a promise of "within eps, or a warning": only a miss without one is a failure.
    warning_passes: bool = False

    def __str__(self):
        return f"{self.plugin}/{self.method}/{self.input}"

    def sketch(self, seed, **overrides):
        return sketchd.create(self.plugin, self.method, seed=seed, **{**self.params, **overrides})


def all_cases(plugins=()):
    names = plugins or [module.name for module in pkgutil.iter_modules(cases.__path__)]
    modules = [importlib.import_module(f"{cases.__name__}.{name}") for name in names]
    return [case for module in modules for case in module.cases()]


def measure(case, problem, seeds, size=None):
    """Failures are counted against the eps that the case asks for, whatever the size."""
    nominal = case.sketch(0)
    promise = nominal.guarantee()
    batches = [
        item if isinstance(item, sketchd.UpdateBatch) else nominal.as_batch(item, input=position)
        for position, item in enumerate(problem.data)
    ]
    if case.cancellation:
        junk = [_junk_like(batch) for batch in batches]
        batches = [*junk, *batches, *(batch.scaled(-1) for batch in junk)]
    verdicts, warned, memory = [], [], []
    for seed in range(seeds):
        sketch = case.sketch(seed, **({"size": size} if size else {}))
        for batch in batches:
            sketch.add(batch)
        answer = sketchd.finish(sketch, *batches)
        verdicts.append(problem.judge(answer.result))
        warned.append(bool(answer.warnings))
        memory.append(sketch.memory())
    errors = np.array([verdict.error for verdict in verdicts], float)
    covered = [verdict.covered for verdict in verdicts if verdict.covered is not None]
    missed = ~(errors <= (promise.eps or 1e-9))
    failed = missed & ~np.array(warned) if case.warning_passes else missed
    return {
        "size": getattr(sketch, "size", None),
        "seeds": seeds,
        "eps": promise.eps,
        "delta": promise.delta,
        "failed": float(np.mean(failed)),
        "missed": float(np.mean(missed)),
        "warned": float(np.mean(warned)),
        "covered": float(np.mean(covered)) if covered else None,
        "median_error": _brief(np.median(errors)),
        "high_error": _brief(np.quantile(errors, 1 - promise.delta, method="higher")),
        "trivial_error": _brief(problem.trivial_error),
        "memory": int(np.median(memory)),
    }


def _junk_like(batch):
    size = 1000 * np.ceil(np.abs(batch.values).max())
    return replace(batch, values=size * np.random.default_rng(0).integers(1, 9, len(batch)))


def _brief(number):
    return float(f"{min(number, 1e99):.3g}")
