"""What the processes of one distributed fit share."""

import os

from torch import Tensor, distributed


def is_main_process() -> bool:
    """Return whether this process is the one that should write results.

    When several processes share a fit, as with ``Training(devices=2)``, each of them runs your
    whole script. Guard whatever prints or saves with this function, so that it happens once. It is
    true on the first rank, and in any script that runs as a single process. It needs no Trainer,
    and does not import Lightning.

    >>> from torchep.training import is_main_process
    >>> if is_main_process():
    ...     print("This process saves the report.")
    This process saves the report.
    """
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank() == 0
    # Launchers set these before the ranks meet. Slurm's own count tasks that may be unrelated.
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


def was_restarted() -> bool:
    """Whether Slurm or torchrun is running the same command again, after cutting it short."""
    counts = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    return any(os.environ.get(name, "0") != "0" for name in counts)


def summed_over_ranks(local: Tensor, ranks: int) -> Tensor:
    """The total over all ranks, with a gradient that is exact once DDP has averaged it."""
    if ranks == 1:
        return local
    total = local.detach().clone()
    distributed.all_reduce(total)
    return total + ranks * (local - local.detach())
