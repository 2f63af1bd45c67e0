"""Compile for a named GPU on a machine that has none.

It needs JAX's CUDA plugin and NVIDIA's assembler, but no driver, and ``JAX_PLATFORMS=cpu``. See `.ci/run`.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

from relsub_jax._runtime.devices import own_settings
from relsub_jax._runtime.kernels import jitted


class Gpu(NamedTuple):
    """The figures that XLA needs of a GPU. They are from NVIDIA's data sheets and its CUDA programming guide."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    threads_per_multiprocessor: int
    shared_kib: int
    """The shared memory of one multiprocessor."""
    l2_mib: int
    memory_gib: int
    gigabytes_per_second: int
    gigahertz: float


T4 = Gpu("Tesla T4", (7, 5), 40, 1024, 64, 4, 15, 320, 1.59)
A100 = Gpu("NVIDIA A100-SXM4-40GB", (8, 0), 108, 2048, 164, 40, 40, 1555, 1.41)


def _target_config(gpu: Gpu) -> str:
    """Describe a GPU as the text of XLA's `GpuTargetConfigProto`."""
    major, minor = gpu.capability
    # From capability 8, CUDA keeps 1 KiB of shared memory for each block.
    shared_kib_per_block = gpu.shared_kib - (1 if major >= 8 else 0)
    limits = {
        "core_count": gpu.multiprocessors,
        "fpus_per_core": 64,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": gpu.threads_per_multiprocessor,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "shared_memory_per_core": gpu.shared_kib * 2**10,
        "shared_memory_per_block": 48 * 2**10,
        "shared_memory_per_block_optin": shared_kib_per_block * 2**10,
        "l2_cache_size": gpu.l2_mib * 2**20,
        "device_memory_size": gpu.memory_gib * 2**30,
        "memory_bandwidth": gpu.gigabytes_per_second * 10**9,
        "clock_rate_ghz": gpu.gigahertz,
    }
    fields = " ".join(f"{name}: {value}" for name, value in limits.items())
    return (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: {major} minor: {minor} }} }} "
        f'platform_name: "CUDA" device_description_str: "{gpu.name}" '
        "dnn_version_info { major: 9 } runtime_version { major: 12 minor: 8 }"
    )


@functools.cache
def mesh_of(gpu: Gpu, n_devices: int) -> Mesh:
    """Make a mesh of some GPUs of one kind, along the axis that a study uses."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_target_config(gpu), topology=f"1x1x{n_devices}"
    )
    return Mesh(np.array(topology.devices), ("replicates",))


def compiled_for(mesh: Mesh, function, *arguments):
    """Compile a function with the library's own options, for arguments like these on every device of a mesh."""

    def placed(leaf):
        kind = jax.typeof(leaf)
        everywhere = NamedSharding(mesh, jax.P())
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=everywhere, weak_type=kind.weak_type)

    with own_settings():
        return jitted(function, False).lower(*jax.tree.map(placed, arguments)).compile()
