import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from sketchd.broker import LocalCluster, NoBrokerError, find_java, kafka_jars, real_kafka
from sketchd.broker.ports import free_ports
from sketchd.errors import ConfigError, SketchdError


@pytest.fixture
def java():
    try:
        find_java(), kafka_jars()
    except NoBrokerError as reason:
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(str(reason))


@pytest.fixture
def no_testcontainers(monkeypatch):
    monkeypatch.setitem(sys.modules, "testcontainers.core.docker_client", None)


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """An empty cache, and a PATH with only the Python scripts that a test puts there."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)

    def install(name, code):
        (tmp_path / name).write_text(f"#!{sys.executable}\nimport os, sys, time\n{code}\n")
        (tmp_path / name).chmod(0o755)

    return install


def send(address, *values, **options):
    producer = KafkaProducer(bootstrap_servers=address.split(","), acks="all", **options)
    for value in values:
        producer.send("t", value, partition=0).get(60)
    producer.close()


def read(address, count):
    consumer = KafkaConsumer(bootstrap_servers=address.split(","), consumer_timeout_ms=60_000)
    consumer.assign([TopicPartition("t", 0)])
    consumer.seek(TopicPartition("t", 0), 0)
    values = [next(consumer).value for _ in range(count)]
    consumer.close()
    return values


def listens(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def test_a_given_address_is_used_as_it_is(programs):
    with real_kafka("127.0.0.1:1") as address:
        assert address == "127.0.0.1:1"


def test_without_docker_a_broker_runs_on_java_at_the_chosen_port(java, no_testcontainers):
    [port] = free_ports(1)
    with real_kafka(port=port) as address:
        assert address == f"127.0.0.1:{port}"
        send(address, b"a")
        assert read(address, 1) == [b"a"]
    assert not listens(address)


def test_a_killed_owner_takes_its_broker_and_folder_along(java):
    code = (
        "from sketchd.broker import LocalCluster\n"
        "with LocalCluster() as c: print(c.address, c.folder, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as owner:
        address, folder = owner.stdout.readline().strip().split(" ", 1)
        assert listens(address) and Path(folder).exists()
        owner.send_signal(signal.SIGKILL)
        owner.wait()
    deadline = time.monotonic() + 30
    while (listens(address) or Path(folder).exists()) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not listens(address) and not Path(folder).exists()


def test_a_bad_setting_is_named(java):
    cluster = LocalCluster(properties={"num.partitions": "many"})
    with pytest.raises(SketchdError, match=r"did not start.*num\.partitions"), cluster:
        pass
    assert not cluster.folder.exists()


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(ConfigError, match=f"{port}.*in use"), real_kafka(port=port):
            pass


@pytest.mark.parametrize(
    ("version", "reason"),
    [(None, "none was found"), ("1.8.0", "is Java 8"), ("21.0.1", "Maven is needed")],
)
def test_what_is_missing_is_said_in_one_line(programs, no_testcontainers, version, reason):
    if version:
        programs("java", f"print('openjdk version \"{version}\"', file=sys.stderr)")
    with pytest.raises(NoBrokerError, match=f"^.*Docker.*{reason}.*$"), real_kafka():
        pass


def test_a_silent_docker_engine_is_passed_over(programs, tmp_path, monkeypatch):
    client = pytest.importorskip("testcontainers.core.docker_client")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent")
    monkeypatch.setattr(client, "get_docker_host", lambda: None)
    with pytest.raises(NoBrokerError, match="no Docker engine answers, and Java"), real_kafka():
        pass


def test_a_failed_download_leaves_nothing_and_concurrent_ones_run_once(programs, tmp_path):
    begin = "os.mkdir('lib'); open('lib/a.jar', 'w')\n"
    programs("mvn", begin + "print('[ERROR] connection lost'); sys.exit(1)")
    with pytest.raises(NoBrokerError, match="connection lost"):
        kafka_jars()

    (tmp_path / "cache/sketchd/partial-killed").mkdir()
    runs = tmp_path / "runs"
    count = f"print('run', file=open({str(runs)!r}, 'a'))"
    programs("mvn", begin + f"time.sleep(0.3); open('lib/b.jar', 'w'); {count}")
    with ThreadPoolExecutor(3) as pool:
        [jars] = set(pool.map(lambda _: kafka_jars(), range(3)))
    assert sorted(jar.name for jar in jars.iterdir()) == ["a.jar", "b.jar"]
    assert runs.read_text() == "run\n"
    assert not list(jars.parent.glob("partial-*"))
    assert kafka_jars("org.example:extra:1") != jars
