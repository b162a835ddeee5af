"""A client of the console's API, and a running demo."""

import re

import httpx

from support.wire import wait_for
from voltvar.console.users import changing_users, new_user

PASSWORD = "correct horse battery"


def add_users(state_dir, **roles):
    with changing_users(state_dir) as users:
        users.update({name: new_user(role, PASSWORD) for name, role in roles.items()})


class Api(httpx.Client):
    def __init__(self, url, **options):
        super().__init__(base_url=url, trust_env=False, timeout=60, **options)

    def log_in(self, name, password=PASSWORD):
        reply = self.post("/api/session", json={"name": name, "password": password})
        if reply.is_success:
            self.headers["Authorization"] = f"Bearer {reply.json()['token']}"
        return reply

    def read(self, path, **params):
        return self.get(f"/api/{path}", params=params).raise_for_status().json()

    def device(self, name):
        return self.read("status")["devices"][name]

    def select(self, action, **fields):
        return self.post("/api/commands", json={"action": action, **fields}).raise_for_status().json()

    def confirm(self, selected):
        assert selected["allowed"], selected
        return self.post(f"/api/commands/{selected['selection']}/confirm")

    def order(self, action, **fields):
        return self.confirm(self.select(action, **fields)).raise_for_status().json()["summary"]


def start_demo(bench, *flags):
    """Start `voltvar demo` on the bench's HTTP port, and return the passwords that it prints, by login."""
    process = bench.voltvar("demo", "--port", bench.http_port, *flags)
    wait_for(lambda: bench.ready() or process.poll() is not None, 180, "the demo")
    assert process.poll() is None and f"{bench.url}/" in bench.log("demo"), bench.log("demo")
    return dict(re.findall(r"Log in as (\w+) with the password (\S+)", bench.log("demo")))
