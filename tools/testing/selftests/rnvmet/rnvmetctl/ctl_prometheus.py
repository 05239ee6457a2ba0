#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Debian's Prometheus scrapes a guest, and has data for the dashboard and the alerts."""

# selftest-guest: no
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

import json
import re
import socket
import subprocess
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from lib.guests import CHECKOUT, Program, guest, main
from lib.initiator.tap import case, equal

MONITORING = CHECKOUT / "tools/monitoring"

SERVER = """
. $LIB/ctl.sh
modprobe nvme-tcp
export_with_ctl -a 127.0.0.1
rnvmetctl limit $DISK --host $HOST --iops 20
rnvmetctl metrics --listen 10.0.2.15 &
"${FIO[@]}" --name=held --filename=$DEV --rw=randwrite --iodepth=16 --time_based --runtime=10m &
wait_until busybox wget -q -O /dev/null http://10.0.2.15:9420/metrics
echo "serving $DISK"
until [[ -e /share/done ]]; do pause 1; done
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert result.returncode == 0, f"{arguments}: {result.stdout}{result.stderr}"
    return result.stdout


def query(server, expression):
    """Returns the series of `expression`, as soon as it has any."""
    for _ in range(60):
        if series := json.loads(promtool("query", "instant", "-o", "json", server, expression)):
            return series
        time.sleep(1)
    raise AssertionError(f"no data for {expression}")


def dashboard_queries():
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    return [q.replace("$instance", ".*").replace("$__rate_interval", "20s") for q in queries]


def start_prometheus(directory, target, address):
    job = {"job_name": "rnvmet", "static_configs": [{"targets": [target]}]}
    config = {
        "global": {"scrape_interval": "3s", "evaluation_interval": "3s"},
        "rule_files": [str(MONITORING / "alerts.yml")],
        "scrape_configs": [job],
    }
    Path(directory, "prometheus.yml").write_text(json.dumps(config))
    return Program(
        "prometheus",
        f"--config.file={directory}/prometheus.yml",
        f"--storage.tsdb.path={directory}/data",
        f"--web.listen-address={address}",
    )


@case
def the_dashboard_and_the_alerts_have_their_data(directory):
    port, address = free_port(), f"127.0.0.1:{free_port()}"
    with guest(directory, SERVER, forward=f"{port}:9420") as machine:
        disk = machine.await_line("serving ").split()[1]
        page = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics").read()
        promtool("check", "metrics", text=page.decode())
        with start_prometheus(directory, f"127.0.0.1:{port}", address) as prometheus:
            while "ready to receive" not in prometheus.await_line(""):
                pass
            server = f"http://{address}"
            equal(query(server, "rnvmet_namespace_info")[0]["metric"]["device"], disk)
            alerts = set(re.findall(r"rnvmet_\w+", (MONITORING / "alerts.yml").read_text()))
            for expression in *dashboard_queries(), *alerts:
                query(server, expression)
            [alert] = query(server, 'ALERTS{alertname="RnvmetHostThrottled"}')
            equal(alert["metric"]["host"], "nqn.2026-12.test:host-a")
        Path(directory, "done").touch()


if __name__ == "__main__":
    main()
