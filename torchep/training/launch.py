"""Lightning's strategy for one process, or for DDP across processes and nodes."""

import atexit
import os
import socket
import sys
from typing import Any

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import distributed

from torchep.errors import InputError
from torchep.options import Training
from torchep.training import slurm

_LOOPBACK = "127.0.0.1"
_AGENT_STORE = "TORCHELASTIC_USE_AGENT_STORE"


def placement(device: torch.device, options: Training) -> dict[str, Any]:
    """The Trainer's arguments that say where a fit runs."""
    if device.type not in AcceleratorRegistry:
        raise InputError(f"Lightning cannot train on {device}. Use 'cpu', 'cuda' or 'mps'.")
    if options.devices * options.nodes == 1:
        return {
            "accelerator": device.type,
            "devices": [device.index or 0] if device.type == "cuda" else 1,
            "strategy": SingleDeviceStrategy(device),
            # Lightning would otherwise take the other tasks of a Slurm job for ranks of this fit.
            "plugins": [LightningEnvironment()],
        }
    launcher = _launcher(options)
    _check_launch(device, options, launcher)
    return {
        "accelerator": device.type,
        "devices": options.devices,
        "num_nodes": options.nodes,
        "strategy": _Distributed(),
        "plugins": [launcher],
    }


def _launcher(options: Training) -> ClusterEnvironment:
    """Return the environment that starts the processes of a shared fit.

    Lightning's own guess overlooks ``srun`` within ``salloc``.
    """
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    return _Srun(options.nodes) if slurm.tasks() > 1 else _OwnLaunch()


def _check_launch(device: torch.device, options: Training, launcher: ClusterEnvironment) -> None:
    present = {"cuda": torch.cuda.device_count(), "mps": 0}.get(device.type, options.devices)
    if options.devices > present:
        raise InputError(
            f"devices is {options.devices}, but {present} {device.type} devices here can share a "
            "fit. Lower devices and nodes."
        )
    ranks = options.devices * options.nodes
    if not isinstance(launcher, _OwnLaunch):
        started = slurm.tasks() if isinstance(launcher, _Srun) else launcher.world_size()
        if started != ranks:
            raise InputError(
                f"{started} processes were started, but devices times nodes is {ranks}. "
                "Make them equal."
            )
        if isinstance(launcher, _Srun):
            slurm.check_layout(options.devices, options.nodes)
    elif options.nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(os.environ):
        raise InputError(
            "A fit on several nodes must be started on each of them: use srun or torchrun, or set "
            "MASTER_ADDR, MASTER_PORT and NODE_RANK."
        )
    elif "LOCAL_RANK" not in os.environ and not _can_run_again():
        raise InputError(
            "Several devices need a script or a command, which each process runs again. In a "
            "notebook or at a prompt, use devices=1."
        )


def _can_run_again() -> bool:
    script = getattr(sys.modules["__main__"], "__file__", "")
    return os.path.isfile(script) and not hasattr(sys, "ps1")


class _OwnLaunch(LightningEnvironment):
    """Processes that Lightning starts itself, which find their port without leaving the machine."""

    @property
    def main_port(self) -> int:
        if "MASTER_PORT" not in os.environ:
            with socket.create_server((_LOOPBACK, 0)) as probe:
                os.environ["MASTER_PORT"] = str(probe.getsockname()[1])
        return int(os.environ["MASTER_PORT"])


class _Srun(LightningEnvironment):
    """The tasks of one ``srun``.

    Lightning's own class for Slurm describes the whole job, of which one ``srun`` may use a part,
    and it refuses ``--ntasks``.
    """

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.nodes = nodes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        hosts = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", _LOOPBACK)
        first = SLURMEnvironment.resolve_root_node_address(hosts)
        return os.environ.get("MASTER_ADDR", first if self.nodes > 1 else _LOOPBACK)

    @property
    def main_port(self) -> int:
        # Jobs that share a node need different ports, and so do the steps of one job.
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", "0")) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT", 15000 + (job + 1009 * step) % 10000))

    def local_rank(self) -> int:
        return int(os.environ["SLURM_LOCALID"])

    def node_rank(self) -> int:
        return int(os.environ["SLURM_NODEID"])


class _Distributed(DDPStrategy):
    """DDP whose ranks listen on the loopback address alone when that is where they meet.

    torch's own rendezvous has no authentication, and listens on every interface.
    """

    def setup_distributed(self) -> None:
        place = self.cluster_environment
        # torchrun may have opened the meeting place already.
        unmet = not distributed.is_initialized() and os.environ.get(_AGENT_STORE) != "True"
        if place is not None and place.main_address == _LOOPBACK and unmet:
            self.set_world_ranks()
            for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
                os.environ.setdefault(name, "lo0" if sys.platform == "darwin" else "lo")
            rank, ranks, port = self.global_rank, self.world_size, place.main_port
            listener = socket.create_server((_LOOPBACK, port)).detach() if rank == 0 else None
            store = distributed.TCPStore(
                _LOOPBACK, port, ranks, is_master=rank == 0, master_listen_fd=listener
            )
            backend = "nccl" if self.root_device.type == "cuda" else "gloo"
            distributed.init_process_group(backend, store=store, rank=rank, world_size=ranks)
            atexit.register(_leave_group)
        super().setup_distributed()


def _leave_group() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
