"""The choice of device."""

import types

import jax
import pytest

import relsub_jax as rs
from relsub_jax._runtime import devices as _devices


def test_a_tpu_gives_way_to_the_cpu_with_a_warning(monkeypatch):
    monkeypatch.setattr(_devices, "chosen_devices", lambda: [types.SimpleNamespace(platform="tpu")])
    _devices._instead_of_tpu.cache_clear()
    with pytest.warns(RuntimeWarning, match="runs on the CPU"):
        assert rs.fit(rs.Lifetimes([2, 8], failed=[1, 0]), rs.Exponential()).params["rate"] == pytest.approx(0.1)


def test_tiles_follow_the_default_device(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda: [types.SimpleNamespace(platform="gpu")])
    assert not _devices.on_cpu()
    with jax.default_device(cpu):
        assert _devices.on_cpu()
