import subprocess
import sys
from pathlib import Path

import pytest

from sketchd.broker import NoBrokerError, find_java
from tests.jobs import unavailable


@pytest.mark.skipif(sys.platform != "linux", reason="it forks engines")
def test_the_state_is_exact_after_a_freeze_and_a_kill():
    try:
        find_java()
    except NoBrokerError as error:
        unavailable(str(error))
    command = [sys.executable, "-m", "benchmarks.failover_soak", "--strikes", "2"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ok   the state is exact, bit for bit" in done.stdout
