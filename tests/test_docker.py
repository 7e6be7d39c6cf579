"""What can be checked of docker/ without a Docker engine."""

import json
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import yaml

from sketchd.broker import KAFKA_VERSION
from sketchd.cli.running import run
from sketchd.config import load_config
from sketchd.scale_out.delta import require_merging
from tests.jobs import unavailable

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "docker"
DOCKERFILE = (FOLDER / "Dockerfile").read_text()
SERVICES = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
OURS = {name: service for name, service in SERVICES.items() if "build" in service}


def setting(instruction):
    return re.findall(rf"^{instruction} (.*)", DOCKERFILE, re.MULTILINE)[-1]


def test_the_build_is_given_all_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"], *(p.split("/")[0] for p in packages)}
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE)
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert needed == set(" ".join(copies).split()) == set(admitted)


def test_the_image_runs_as_a_user_who_can_write_kernels():
    assert int(setting("USER")) > 0
    assert f"--uid {setting('USER')} " in DOCKERFILE
    cache = re.search(r"NUMBA_CACHE_DIR=(\S+)", setting("ENV"))[1]
    assert f"install -d -m 1777 {cache}" in DOCKERFILE
    assert setting("RUN") == f"sketchd compile && chmod -R a+rwX {cache}"
    assert DOCKERFILE.index("NUMBA_CACHE_DIR") < DOCKERFILE.index("sketchd compile")
    assert json.loads(setting("ENTRYPOINT")) == ["sketchd"]


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_each_service_gets_a_command_and_a_config_that_load(monkeypatch):
    kafka, roles = SERVICES["kafka"], []
    assert kafka["image"] == f"apache/kafka:{KAFKA_VERSION}"
    for service in OURS.values():
        for name, value in service["environment"].items():
            monkeypatch.setenv(name, value)
        options = run.make_context("run", service["command"][1:]).params
        roles.append(options["role"])
        mounts = {volume.split(":")[1]: volume.split(":")[0] for volume in service["volumes"]}
        config = load_config(FOLDER / mounts[f"{setting('WORKDIR')}/{options['config_path']}"])
        require_merging(config)
        assert config.kafka.addresses[0] in kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"]
        assert (config.monitor.host, config.monitor.port) == ("0.0.0.0", int(setting("EXPOSE")))
        assert config.state.dir is None  # So it is state/, beside the config.
        assert (f"{setting('WORKDIR')}/state" in mounts) == (options["role"] == "reducer")
    assert sorted(roles) == ["reducer", "worker", "worker"]


def test_prometheus_accepts_its_config_and_scrapes_every_service():
    path = FOLDER / "prometheus.yml"
    (scrape,) = yaml.safe_load(path.read_text())["scrape_configs"]
    targets = {target for group in scrape["static_configs"] for target in group["targets"]}
    assert targets == {f"{name}:{setting('EXPOSE')}" for name in OURS}
    promtool = shutil.which("promtool") or unavailable("promtool is not installed")
    subprocess.run([promtool, "check", "config", path], check=True)


def test_the_kubernetes_manifest_runs_a_standby_and_workers_with_probes(tmp_path, monkeypatch):
    text = (FOLDER / "kubernetes.yaml").read_text()
    assert text.startswith("# NOT RUN")
    objects = list(yaml.safe_load_all(text))
    [files] = [item["data"] for item in objects if item["kind"] == "ConfigMap"]
    (tmp_path / "job.toml").write_text(files["job.toml"])
    monkeypatch.setenv("MONITOR_TOKEN", "0" * 32)
    config, replicas = load_config(tmp_path / "job.toml"), {}
    require_merging(config)
    assert config.state.standby
    for spec in (item["spec"] for item in objects if item["kind"] == "Deployment"):
        pod = spec["template"]["spec"]
        [container] = pod["containers"]
        options = run.make_context("run", container["args"][1:]).params
        replicas[options["role"]] = spec["replicas"]
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert options["config_path"] == Path(mounts["config"], "job.toml")
        assert pod["securityContext"]["runAsUser"] == int(setting("USER"))
        assert container["ports"][0]["containerPort"] == config.monitor.port
        probes = [
            container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("liveness", "readiness")
        ]
        assert probes == ["/healthz", "/readyz"]
    assert replicas == {"reducer": 2, "worker": 3}
