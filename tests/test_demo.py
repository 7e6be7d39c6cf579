"""`sketchd demo`, piped, as a process of its own."""

import os
import re
import signal
import socket
import subprocess
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.jobs import SKETCHD, command, eventually, json_lines


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return tmp_path


def check_figures(rows):
    assert {row["sketch"] for row in rows} == {"volume", "patterns", "unexplained", "busiest"}
    for row in rows:
        assert row["estimate"] == pytest.approx(row["exact"], rel=0.15), row
        assert 8 * row["memory_bytes"] < row["exact_bytes"]


def test_it_tells_its_story_on_kafka_and_leaves_nothing(job, scratch):
    done = command("demo", "--seconds", 5, "--kafka", job.address)
    story = (
        r"Live page: http.*compiles.*Planted change: a worm on (\S+) .*"
        r"traffic firing: [^\n]* \1 [^\n]* is usual.*removed.*resolved.*cleaned"
    )
    assert re.search(story, done.stderr, re.DOTALL), done.stderr
    assert done.stderr.count("firing") == 1
    assert "\x1b" not in done.stderr
    rows = json_lines(done.stdout)
    check_figures(rows)
    left = [row["exact"] for row in rows if row["sketch"] == "unexplained"]
    assert len(left) == 6
    assert max(left) > 1.5 * left[0] and left[-1] == pytest.approx(left[0], rel=0.02)
    assert list(scratch.iterdir()) == []
    topic = re.search(r"sketchd-demo-\w+", done.stderr)[0]
    with job.admin() as admin:
        eventually(lambda: not any(name.startswith(topic) for name in admin.list_topics()))


def test_ctrl_c_stops_its_own_broker_and_its_page(broker, scratch):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*SKETCHD, "demo"], start_new_session=True, **pipes) as demo:
        try:
            said = ""
            while "Live page" not in said:
                said += (line := demo.stderr.readline())
                assert line, said
            page = re.search(r"http://\S+", said)[0]
            with build_opener(ProxyHandler({})).open(page) as reply:
                assert b"<title>sketchd" in reply.read()
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        said += demo.stderr.read()
    assert demo.returncode == 0
    assert said.endswith("Stopped, and cleaned up.\n") and "Traceback" not in said
    assert list(scratch.iterdir()) == []
    ports = set(re.findall(r"127\.0\.0\.1:(\d+)", said))
    assert len(ports) == 2
    for port in ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", int(port)))


def test_with_no_broker_it_says_so_and_reads_a_file(scratch, monkeypatch):
    monkeypatch.setenv("PATH", str(scratch))
    monkeypatch.setenv("DOCKER_HOST", f"unix://{scratch}/absent")
    monkeypatch.delenv("JAVA_HOME", raising=False)
    done = command("demo")
    (line,) = (line for line in done.stderr.splitlines() if "file instead" in line)
    assert "Java" in line
    assert re.search(r"worm on (\S+) .*traffic firing: [^\n]* \1 ", done.stderr, re.DOTALL)
    check_figures(json_lines(done.stdout))
    assert list(scratch.iterdir()) == []
