"""What sketchd costs before and between updates: `--help`, a first and a second run, and idling."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks import rig

# Root may write anywhere until it gives up this capability.
AS_A_USER = ("setpriv", "--bounding-set=-dac_override") if os.geteuid() == 0 else ()


def sketchd_seconds(*arguments, env=None):
    started = time.perf_counter()
    command = [sys.executable, "-m", "sketchd", *arguments]
    subprocess.run(command, check=True, capture_output=True, env=env)
    return time.perf_counter() - started


def with_cache(folder, mode="lazy"):
    return {**os.environ, "NUMBA_CACHE_DIR": str(folder), "SKETCHD_COMPILE": mode}


def file_seconds(folder, runs, cache):
    """A ten-line file into two default sketches. With no `cache`, each run has an empty one."""
    config, data = folder / "job.toml", folder / "in.csv"
    sketches = '[sketches.a]\nplugin = "low_rank"\nk = 2\n[sketches.b]\nplugin = "norm"\n'
    config.write_text(f"[streams.t]\n{sketches}")
    data.write_text("row,col,value\n" + "".join(f"u{i % 4},{i % 5},{i}.5\n" for i in range(10)))
    return median(
        sketchd_seconds(
            "run",
            config,
            "--file",
            f"t={data}",
            env=with_cache(cache or tempfile.mkdtemp(dir=folder)),
        )
        for _ in range(runs)
    )


def first_estimate_seconds(topic, env):
    """From launch to an estimate of some of a backlog, and to the end of that backlog."""
    with rig.Job(topic, publish="1s") as job, rig.Engine(job, env=env) as engine:
        engine.read(topic.updates)
        engine.until(lambda: engine.latest("estimated"))
        first = next(event.time for event in engine.events("estimated") if event.value)
        return first - engine.started, engine.trace()[-1][0] - engine.started


def first_runs(address, runs):
    """With an empty cache of compiled code, and then with the one that `sketchd compile` fills."""
    topic = rig.MSGPACK.filled(address, 20e6)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cold = file_seconds(folder, runs, None)
        blocking, _ = first_estimate_seconds(topic, with_cache(folder / "eager", "eager"))
        first, last = first_estimate_seconds(topic, with_cache(folder / "empty"))
        yield "Kafka, first estimate, if it compiled all first, s", blocking, None
        yield "Kafka, first estimate, first run, s", first, round(blocking / 3, 1)
        yield "Kafka, 20 million read, first run, s", last, None
        full = with_cache(folder / "ahead")
        yield "`sketchd compile`, s", sketchd_seconds("compile", env=full), None
        first, last = first_estimate_seconds(topic, full)
        yield "Kafka, first estimate, later runs, s", first, None
        yield "Kafka, 20 million read, later runs, s", last, None
        warm = file_seconds(folder, runs, full["NUMBA_CACHE_DIR"])
        yield "Ten-line file, first run, s", cold, round(3 * warm, 1)
        yield "Ten-line file, with the code compiled, s", warm, None


def start_seconds(job, runs, **launch):
    """From launch to the first update. All but the first start resume from a snapshot."""
    times = []
    for run in range(1, runs + 2):
        job.topic.load(1)
        before = (run - 1) * job.topic.round_size
        with rig.Engine(job, **launch) as engine:
            engine.read(run * job.topic.round_size)
        times.append(next(at for at, _, n in engine.trace() if n > before) - engine.started)
    return times[0], median(times[1:])


def read_only_start_seconds(job, runs):
    """With the packages as pip leaves them, in a folder that cannot be written."""
    site = job.folder / "site"
    for package in ("engine/sketchd", "plugins/sketchd_plugins"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(rig.ROOT / package, site / Path(package).name, ignore=ignore)
    compileall.compile_dir(site, quiet=1)
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    cache = job.folder / "cache"
    env = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}
    env.pop("NUMBA_CACHE_DIR", None)
    times = start_seconds(job, runs, prefix=AS_A_USER, env=env)
    rig.require(not any(site.rglob("*.nbi")), "the read-only install was written to")
    rig.require(any(cache.rglob("*.nbi")), "the read-only install is not the one that ran")
    return times


def idle_share(job, seconds):
    """Of one core, with the default periods for estimates and snapshots."""
    job.topic.load(1)
    with rig.Engine(job) as engine:
        engine.settle(job.topic.round_size)
        before = sum(engine.process.cpu_times()[:2])
        time.sleep(seconds)
        return (sum(engine.process.cpu_times()[:2]) - before) / seconds


def main():
    parser, parts = rig.arguments(__doc__), ["help", "first", "start", "read-only", "idle"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=30, help="of idling")
    options = parser.parse_args()

    found = []  # What was measured, its figure, and the target that it should stay under.
    if "help" in options.only:
        found.append(
            ("`--help`, s", median(sketchd_seconds("--help") for _ in range(options.runs)), 0.3)
        )
    with rig.broker(options.broker) as address:
        if "first" in options.only:
            found += first_runs(address, options.runs)
        for part in (part for part in parts[2:] if part in options.only):
            with rig.scratch(rig.MSGPACK, address) as topic, rig.Job(topic) as job:
                if part == "start":
                    found.append(("Second start, s", start_seconds(job, options.runs)[1], 3))
                elif part == "read-only":
                    _, later = read_only_start_seconds(job, options.runs)
                    found.append(("Second start from a read-only install, s", later, 3))
                else:
                    found.append(("Idle, % of a core", 100 * idle_share(job, options.seconds), 2))
    rig.save("overheads", (parser, options), {name: figure for name, figure, _ in found})
    rig.table(
        ["", "Measured", "Target"],
        [
            [name, f"{figure:.2f}", f"under {most}: {rig.verdict(figure < most)}" if most else ""]
            for name, figure, most in found
        ],
    )
