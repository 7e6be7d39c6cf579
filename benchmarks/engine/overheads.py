"""What sketchd costs before and between updates: `--help`, a second start, and idling."""

import compileall
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks import rig

# Root may write anywhere until it gives up this capability.
AS_A_USER = ("setpriv", "--bounding-set=-dac_override") if os.geteuid() == 0 else ()


def help_seconds():
    started = time.perf_counter()
    command = [Path(sys.executable).with_name("sketchd"), "--help"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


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
    parser, parts = rig.arguments(__doc__), ["help", "start", "read-only", "idle"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=30, help="of idling")
    options = parser.parse_args()

    found = []  # What was measured, its figure, and the target that it should stay under.
    if "help" in options.only:
        found.append(("`--help`, s", median(help_seconds() for _ in range(options.runs)), 0.3))
    with rig.broker(options.broker) as address:
        for part in (part for part in parts[1:] if part in options.only):
            with rig.scratch(rig.MSGPACK, address) as topic, rig.Job(topic) as job:
                if part == "start":
                    found.append(("Second start, s", start_seconds(job, options.runs)[1], 3))
                elif part == "read-only":
                    first, later = read_only_start_seconds(job, options.runs)
                    found.append(("First start, which compiles, s", first, None))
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
