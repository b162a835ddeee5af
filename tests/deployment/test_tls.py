"""TLS and MQTT credentials, against Mosquitto with the shipped configuration and real certificates."""

import json
import ssl
import subprocess

import httpx
import pytest
from paho.mqtt import publish

from support import sites
from support.console import Api, add_users
from support.needs import REPOSITORY, program
from support.wire import listening, wait_for

SECRET = "s3cret-for-the-broker"
SHIPPED = REPOSITORY / "config" / "mosquitto"


def certify(folder, name):
    """A certificate for 127.0.0.1 that is its own authority."""
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    files = f"-addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
    subprocess.run(
        [program("openssl"), *f"{options} {files}".split()], cwd=folder, check=True, capture_output=True
    )


def start_broker(bench, more=""):
    folder = bench.folder
    certify(folder, "server")
    (folder / "passwords").write_text(f"voltvar:{SECRET}\nmeters:{SECRET}\n")
    subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True)
    (folder / "topics.acl").write_text((SHIPPED / "topics.acl").read_text())
    text = (SHIPPED / "secured.conf").read_text().replace("/etc/mosquitto", str(folder))
    (folder / "broker.conf").write_text("user root\n" + text.replace("8883", str(bench.mqtt_port)) + more)
    bench.start("mosquitto", program("mosquitto"), "-c", "broker.conf")
    wait_for(lambda: listening(bench.mqtt_port), what="Mosquitto")


def write_site(bench, http=None, **mqtt):
    settings = {"username": "voltvar", "tls": {"ca_file": "server.pem"}} | mqtt
    return bench.write_site(sites.north() | {"mqtt": settings, "http": http or {}})


def test_readings_arrive_over_tls_and_the_console_is_served_over_it(bench):
    start_broker(bench)
    (bench.folder / "password").write_text(SECRET + "\n")
    write_site(
        bench, {"tls": {"cert_file": "server.pem", "key_file": "server.key"}}, password_file="password"
    )
    add_users(bench.folder / "state", day="operator")
    bench.voltvar("run", bench.site, "--verbose")
    wait_for(lambda: listening(bench.http_port))
    authority, url = str(bench.folder / "server.pem"), bench.url.replace("http:", "https:")
    api = bench.enter_context(Api(url, verify=ssl.create_default_context(cafile=authority)))
    api.log_in("day").raise_for_status()
    wait_for(lambda: "voltvar_broker_connected 1" in api.get("/metrics").text)

    def send(user, v_kv):
        auth, reading = {"username": user, "password": SECRET}, json.dumps({"v_kv": v_kv, "i_a": 400})
        tls = {"ca_certs": authority}
        publish.single("north/t1", reading, 1, False, "127.0.0.1", bench.mqtt_port, auth=auth, tls=tls)

    send("voltvar", 12.0)
    send("meters", 13.8)
    wait_for(lambda: api.device("t1")["v_pct"] == pytest.approx(100))
    assert "voltvar_readings_accepted_total 1.0" in api.get("/metrics").text
    assert bench.get("/healthz") is None
    with Api(url) as distrustful, pytest.raises(httpx.ConnectError, match="CERTIFICATE"):
        distrustful.get("/healthz")
    assert SECRET not in bench.log("run") + api.get("/api/status").text


def test_a_client_certificate_and_a_password_from_the_environment(bench, monkeypatch):
    certify(bench.folder, "client")
    start_broker(bench, f"cafile {bench.folder}/client.pem\nrequire_certificate true\n")
    monkeypatch.setenv("BROKER_PASSWORD", SECRET)
    tls = {"ca_file": "server.pem", "cert_file": "client.pem", "key_file": "client.key"}
    write_site(bench, password_env="BROKER_PASSWORD", tls=tls)
    bench.daemon()
    wait_for(lambda: bench.metric("voltvar_broker_connected") == 1)


@pytest.mark.parametrize(
    ("password", "authority", "told"),
    [("wrong-password", "server.pem", "not authori"), (SECRET, "other.pem", "certificate verify failed")],
)
def test_a_refused_link_says_why_and_keeps_the_password(bench, monkeypatch, password, authority, told):
    start_broker(bench)
    certify(bench.folder, "other")
    monkeypatch.setenv("BROKER_PASSWORD", password)
    write_site(bench, password_env="BROKER_PASSWORD", tls={"ca_file": authority})
    bench.daemon("--verbose")
    wait_for(lambda: told in bench.get("/readyz").text.lower(), 30, told)
    assert password not in bench.log("run") + bench.get("/readyz").text


@pytest.mark.parametrize(
    ("http", "mqtt", "told"),
    [
        ({"tls": {"cert_file": "no.pem", "key_file": "no.key"}}, {"tls": None}, "http.tls"),
        (None, {}, "mqtt.tls"),
        (None, {"tls": None, "password_env": "VOLTVAR_UNSET"}, "mqtt.password_env"),
    ],
)
def test_a_missing_certificate_or_password_is_bad_input(bench, http, mqtt, told):
    process = bench.voltvar("run", write_site(bench, http, **mqtt))
    assert process.wait(60) == 2
    assert told in bench.log("run") and "Traceback" not in bench.log("run")
