import os
import subprocess
import sys

# In a process of its own, since the settings cannot be undone.
SCRIPT = """
from sketchd.run.tuning import tune_process
tune_process()
import scipy.linalg, threadpoolctl
print(max((pool["num_threads"] for pool in threadpoolctl.threadpool_info()), default=1))
"""


def test_blas_gets_one_thread_even_in_a_plugin_that_imports_scipy_later():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
    assert printed.strip() == "1"
