import csv
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import psutil
import pytest

import voltvar
from support.wire import wait_for
from voltvar.grid._bundle import pack

CIRCUIT = """
New Circuit.made basekv=69 pu=1.0
New Transformer.ltc phases=3 buses=[sourcebus head] kvs=[69 12.47] kvas=[10000 10000] xhl=6
New RegControl.ltc transformer=ltc winding=2 vreg=124 band=2 ptratio=60
New Line.main bus1=head bus2=far length=2 units=km
Redirect "{shapes}"
New Load.town bus1=far kv=12.47 kw={kw} pf=0.95 model=2 daily=day
Set voltagebases=[69 12.47]
Calcvoltagebases
"""
SETTINGS = {"step_s": 1800, "objective": "energy"}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def circuits(tmp_path):
    """Two feeders that share a file: one names it by its full path, and one as Windows would."""
    folder = tmp_path / "circuits"
    (folder / "common").mkdir(parents=True)
    (folder / "common" / "day.csv").write_text("\n".join(str(0.5 + hour / 48) for hour in range(24)))
    (folder / "common" / "shapes.dss").write_text(
        "var @day=DAY.csv\nNew Loadshape.day npts=24 interval=1 mult=(file=@day)"
    )
    (folder / "small.dss").write_text(CIRCUIT.format(shapes=folder / "common" / "shapes.dss", kw=1000))
    (folder / "=large.dss").write_text(CIRCUIT.format(shapes="Common\\Shapes.dss", kw=3000))
    return [folder / "small.dss", folder / "=large.dss"]


def jobs_under(pid):
    found = []
    for child in psutil.Process(pid).children(recursive=True):
        try:
            found += [child] * ("voltvar._api._fleet_program" in child.cmdline())
        except psutil.Error:
            continue
    return found


def assert_as_simulate(rows, circuits):
    for row, circuit in zip(rows, reversed(circuits), strict=True):
        assert row == {"circuit": str(circuit), **voltvar.simulate(circuit, **SETTINGS).to_dict()}


def test_a_bundle_runs_where_the_files_are_not(circuits, tmp_path):
    bundles, losses_kw = (
        [pack([each]) for each in circuits],
        [voltvar.flow(each).loss_kw for each in circuits],
    )
    shutil.rmtree(circuits[0].parent)
    for number, (bundle, circuit) in enumerate(zip(bundles, circuits, strict=True)):
        bundle.unpack(root := tmp_path / f"worker{number}")
        assert voltvar.flow(f"{root}{circuit}").loss_kw == losses_kw[number]


def test_feeders_are_ranked_as_simulate_scores_them_and_a_broken_one_costs_a_row(cli, circuits, tmp_path):
    (broken := circuits[0].with_name("broken.dss")).write_text(
        "New Circuit.x\nNew Line.a bus1=a colour=red\n"
    )
    outputs = (
        "--csv",
        tmp_path / "fleet.csv",
        "--report",
        tmp_path / "fleet.html",
        "--actions",
        tmp_path / "acts",
    )
    given = broken, *circuits, tmp_path / "missing.dss"
    outcome = cli("fleet", *given, "--step", 1800, "--objective", "energy", "--json", *outputs)
    *rows, first, second = outcome.json["feeders"]
    assert all(Path(row.pop("actions")).read_text().startswith("time_s,element") for row in rows)
    assert_as_simulate(rows, circuits)
    assert outcome.status == 0 and rows[0]["energy_saved_kwh"] > rows[1]["energy_saved_kwh"] > 0
    assert first["error"].startswith(f"{broken}, line 2") and second["error"].endswith("no such file")
    table = list(csv.DictReader((tmp_path / "fleet.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert float(table[0]["energy_saved_kwh"]) == rows[0]["energy_saved_kwh"] and table[3]["error"]
    assert "2 of the 4 circuits could not be simulated" in (tmp_path / "fleet.html").read_text()
    assert not list((tmp_path / "cache").rglob("*.json"))


def test_an_interrupted_run_resumes_and_listens_on_loopback_alone(circuits):
    def interrupt(fraction):
        hosts = {each.laddr.ip for each in psutil.Process().net_connections() if each.status == "LISTEN"}
        assert hosts == {"127.0.0.1"}
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        voltvar.fleet(circuits, workers=1, progress=interrupt, **SETTINGS)
    wait_for(lambda: not jobs_under(os.getpid()))
    result = voltvar.fleet(circuits, **SETTINGS)
    assert result.resumed == 1 and all("energy_saved_kwh" in row for row in result.feeders)


def test_a_crash_or_the_time_limit_costs_one_row_with_its_cause(circuits):
    with ThreadPoolExecutor() as pool:
        running = pool.submit(voltvar.fleet, circuits, workers=1, **SETTINGS)
        wait_for(lambda: jobs_under(os.getpid()))
        jobs_under(os.getpid())[0].send_signal(signal.SIGSEGV)
    good, crashed = running.result().feeders
    assert "SIGSEGV" in crashed["error"] and good["energy_saved_kwh"] > 0
    assert "time limit" in voltvar.fleet(circuits[:1], time_limit_s=0.01).feeders[0]["error"]


def test_a_separate_scheduler_gives_the_same_figures_though_a_worker_is_killed(circuits):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, **loopback) as cluster, ThreadPoolExecutor() as pool:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
        ]
        command += [
            "--nthreads",
            "1",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            running = pool.submit(voltvar.fleet, circuits, scheduler=cluster.scheduler_address, **SETTINGS)
            wait_for(lambda: jobs_under(workers[0].pid))
            workers[0].kill()
            assert_as_simulate(running.result().feeders, circuits)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--workers", 0], "--workers"),
        (["--model", "a", "--model", "b", "--model", "c"], "--model"),
        (["--days", 0], "--days"),
    ],
)
def test_a_wrong_flag_is_refused_before_any_work(cli, circuits, flags, cause):
    outcome = cli("fleet", *circuits, *flags)
    assert outcome.status == 2 and cause in outcome.err
