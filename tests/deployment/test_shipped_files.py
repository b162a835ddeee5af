"""The deployment files, as far as they can be run without Docker, Grafana or systemd itself."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import sites
from support.needs import REPOSITORY, program
from support.wire import listening, wait_for

CONFIG = REPOSITORY / "config"
COMPOSE = sites.read(CONFIG / "compose" / "compose.yaml")["services"]
DOCKERFILE = (REPOSITORY / "Dockerfile").read_text().replace("\\\n", "")


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


@pytest.mark.parametrize(
    "arguments", ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts_test.yml"]
)
def test_promtool_passes(arguments):
    command = [program("promtool"), *arguments.split()]
    done = subprocess.run(command, cwd=CONFIG / "prometheus", text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_has_advice_and_a_unit_test_in_which_it_fires():
    (group,) = sites.read(CONFIG / "prometheus" / "alerts.yml")["groups"]
    tests = sites.read(CONFIG / "prometheus" / "alerts_test.yml")["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case["exp_alerts"]}
    assert fired == {rule["alert"] for rule in group["rules"] if rule["annotations"]["advice"]}


def test_grafanas_files_refer_to_one_another():
    folder = CONFIG / "grafana"
    (source,) = sites.read(folder / "provisioning" / "datasources" / "prometheus.yml")["datasources"]
    (provider,) = sites.read(folder / "provisioning" / "dashboards" / "voltvar.yml")["providers"]
    panels = json.loads((folder / "dashboards" / "voltvar.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    assert f"--web.listen-address={source['url'].removeprefix('http://')}" in COMPOSE["prometheus"]["command"]
    assert f"../grafana/dashboards:{provider['options']['path']}:ro" in COMPOSE["grafana"]["volumes"]


def test_what_is_mounted_or_copied_exists():
    mounted = [volume.split(":")[0] for service in COMPOSE.values() for volume in service.get("volumes", ())]
    assert all((CONFIG / "compose" / path).exists() for path in mounted if path.startswith("."))
    copied = {path for line in instructions("COPY") if "--from" not in line for path in line.split()[:-1]}
    let_in = re.findall(r"^!(.*)", (REPOSITORY / ".dockerignore").read_text(), re.MULTILINE)
    assert copied == set(let_in) and all((REPOSITORY / path).exists() for path in copied)
    assert int(instructions("USER")[-1]) > 0


def test_the_compose_files_commands_regulate_and_pass_the_images_health_check(bench):
    shutil.copytree(CONFIG / "demo", bench.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("state"))
    site = sites.read(bench.site)
    broker = (CONFIG / "mosquitto" / "loopback.conf").read_text()
    assert f"listener {site['mqtt']['port']} {site['mqtt']['host']}" in broker
    assert f"{site['http']['host']}:{site['http']['port']}/healthz" in DOCKERFILE
    (bench.folder / "broker.conf").write_text(broker.replace("1883", str(bench.mqtt_port)))
    # The supervisor is left out only to keep this short: the demo's tests run it.
    bench.write_site(site | {"supervisor": None})
    check = json.loads(instructions("HEALTHCHECK")[0].partition(" CMD ")[2])

    def healthy():
        environment = os.environ | {"VOLTVAR_HEALTH_URL": f"{bench.url}/healthz"}
        return (
            subprocess.run([sys.executable, *check[1:]], env=environment, capture_output=True).returncode == 0
        )

    assert not healthy()
    bench.start("mosquitto", program("mosquitto"), "-c", "broker.conf")
    wait_for(lambda: listening(bench.mqtt_port))
    for name in ("plant", "daemon"):
        bench.voltvar(*(part.replace("/demo", str(bench.folder)) for part in COMPOSE[name]["command"]))
    wait_for(bench.ready, 120)
    assert healthy()


def test_systemd_accepts_the_unit(tmp_path):
    analyse = program("systemd-analyze")
    text = (CONFIG / "systemd" / "voltvar.service").read_text()
    unit = tmp_path / "voltvar.service"
    unit.write_text(text.replace("/opt/voltvar/bin", str(Path(sys.executable).parent)))
    done = subprocess.run([analyse, "verify", "--man=no", unit], text=True, capture_output=True)
    assert done.returncode == 0 and "voltvar.service" not in done.stderr, done.stderr
