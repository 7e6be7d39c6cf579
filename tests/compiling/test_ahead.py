import subprocess
import sys

from click.testing import CliRunner

from sketchd.cli import cli
from sketchd.compiling import ahead

NEWLY_COMPILED = """
import gc, sys
from threading import Event
from sketchd import cli, service
from sketchd.config import load_config

def signatures():
    kernels = (k for k in gc.get_objects() if type(k).__name__ == "CPUDispatcher")
    return {(k.py_func.__name__, s) for k in kernels for s in k.signatures}

cli.cli(["compile"], standalone_mode=False)
before = signatures()
service.run_on_kafka(load_config(sys.argv[1]), Event(), until_end=True)
print(len(before) > 40, signatures() - before)
"""


def test_after_it_a_job_on_kafka_needs_no_other_code(job):
    job.configure(
        '[streams.t]\ntopic = "$topic"\n[sketches.a]\nplugin = "low_rank"\nk = 2\n'
        '[sketches.b]\nplugin = "residual"\nk = 2\nsize = 20\n'
        '[sketches.c]\nplugin = "low_rank"\nmethod = "two_pass"\nk = 2\nsize = 8\n'
    ).create_topic(2)
    job.send([{"row": f"u{i % 40}", "col": i % 37, "value": i} for i in range(500)])
    command = [sys.executable, "-c", NEWLY_COMPILED, job.path]
    assert subprocess.check_output(command, text=True) == "True set()\n"


def test_a_failure_is_named_and_the_rest_goes_on(monkeypatch):
    done = []
    jobs = [("bad/one", lambda: 1 / 0), ("good/one", lambda: done.append(1))]
    monkeypatch.setattr(ahead, "rehearsals", lambda: jobs)
    assert "but not bad/one" in str(CliRunner().invoke(cli, "compile").exception)
    assert done
