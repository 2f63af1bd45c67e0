"""The manual's recipe for Dask, on a local cluster of two worker processes."""

import re
from pathlib import Path

import pandas as pd
import pytest
from support import distance, python, result_of

import relsub_jax as rs

MANUAL = Path(__file__).parents[2] / "docs" / "scaling.md"

# Every process of the test begins with this, so that none of Dask's defaults can reach past this machine.
LOOPBACK_ONLY = """
import sys

def refuse_other_hosts(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        assert arguments[1][0] in ("127.0.0.1", "::1"), f"{event} for {arguments[1]}"

sys.addaudithook(refuse_other_hosts)
"""

ON_A_CLUSTER = """
import json, os, sys
from dask.distributed import Client, LocalCluster

os.chdir(sys.argv[1])
options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster, Client(cluster) as client:
    exec(sys.argv[2])
    n_tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
fit.save("fit.json")
print(json.dumps(list(n_tasks.values())))
"""


@pytest.mark.exhaustive
def test_the_recipe_gives_the_fit_of_all_the_rows(tmp_path):
    section = MANUAL.read_text(encoding="utf-8").partition("## Dask and Spark")[2]
    recipe = re.search(r"```python notest\n(.*?)```", section, re.DOTALL)[1]
    data = rs.Scenario(rs.Weibull(shape=2, scale=4), n=200_000, censoring_rate=0.95).sample(0)
    rows = pd.DataFrame({"hours": data.time, "failed": data.failed, "entry": data.entry})
    # One partition is empty, and one has no failures.
    running = rows[~rows.failed]
    parts = [rows[rows.failed], running[:0], running[:100], running[100:90_000], running[90_000:]]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"fleet{number}.parquet", index=False)

    (tmp_path / "sitecustomize.py").write_text(LOOPBACK_ONLY)
    tasks_by_worker = result_of(python(ON_A_CLUSTER, tmp_path, recipe, PYTHONPATH=str(tmp_path)))
    assert len(tasks_by_worker) == 2 and min(tasks_by_worker) > 0
    fit = rs.load(tmp_path / "fit.json")
    assert (fit.n_units, fit.n_failed) == (data.n_units, data.n_failed)
    assert abs(distance(fit, rs.fit(data, rs.Weibull(), method=rs.Full()))).max() < 1e-4
