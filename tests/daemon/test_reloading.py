"""Reloads that come too early, or that cannot see the new file."""

import asyncio
import os
import signal
from pathlib import Path

import psutil
import pytest

from support import sites
from support.wire import wait_for
from voltvar.daemon import _site_file
from voltvar.daemon.service import Daemon
from voltvar.errors import InputError


def catches_sighup(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("SigCgt:")[2].split()[0], 16) >> signal.SIGHUP - 1 & 1


def test_a_sighup_during_start_up_is_kept_until_the_daemon_can_reload(bench):
    bench.write_site(sites.north())
    daemon = bench.voltvar("run", bench.site)
    while not catches_sighup(daemon.pid):
        assert daemon.poll() is None
    daemon.send_signal(signal.SIGHUP)
    # None of the heavy libraries was loaded yet.
    assert not any("pydantic" in each.path for each in psutil.Process(daemon.pid).memory_maps())
    wait_for(lambda: "the site file was reloaded" in bench.log("run") or daemon.poll() is not None)
    assert daemon.poll() is None


async def reload_after(path, change):
    daemon, stop = Daemon(path), asyncio.Event()
    running = asyncio.create_task(daemon.run(stop))
    await asyncio.sleep(0)
    try:
        change()
        daemon.reload()
    finally:
        stop.set()
        await running


async def test_a_file_that_was_replaced_behind_its_mount_is_refused(tmp_path):
    data = sites.on_ports(sites.north(), mqtt=1, modbus=1, http=1) | {"state_dir": str(tmp_path / "state")}
    path = sites.write(tmp_path / "site.yaml", data)
    # An open descriptor holds on to the old file just as a mount of that one file does.
    descriptor = os.open(path, os.O_RDONLY)
    with pytest.raises(InputError, match="has since been replaced: mount its folder"):
        await reload_after(
            Path(f"/proc/self/fd/{descriptor}"), lambda: sites.write(tmp_path / "new", data).replace(path)
        )
    os.close(descriptor)


async def test_an_unchanged_file_that_is_mounted_by_itself_is_no_success(tmp_path, monkeypatch):
    path = sites.write(tmp_path / "my site.yaml", sites.on_ports(sites.north(), mqtt=1, modbus=1, http=1))
    mounts = tmp_path / "mountinfo"
    mounts.write_text(f"36 35 98:0 /home/site.yaml {tmp_path}/my\\040site.yaml ro - ext4 /dev/root rw\n")
    monkeypatch.setattr(_site_file, "_MOUNTS", mounts)
    with pytest.raises(InputError, match="has not changed"):
        await reload_after(path, lambda: None)
