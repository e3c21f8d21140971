"""Notice when the workers of a Dask cluster compete for one GPU's memory."""

import collections
import os
import socket
from typing import Any, NamedTuple

from dchoice import runtime
from dchoice.errors import warn


class Claim(NamedTuple):
    """The share of a card's memory that a process takes as soon as it computes there."""

    host: str
    card: str
    process: int
    share: float


def warn_of_shared_cards(client: Any) -> bool:
    """Warn if the workers claim more of some card than it has, and say whether they do."""
    shares = collections.defaultdict(list)
    # Workers that are threads of one process have one claim.
    for worker in set(filter(None, client.run(claim, on_error="ignore").values())):
        shares[worker.host, worker.card].append(worker.share)
    for (host, _), claimed in shares.items():
        if sum(claimed) > 1:
            warn(
                f"{len(claimed)} workers on {host} use the same GPU and claim more memory than it "
                "has, so some will run out. Give each a card of its own with CUDA_VISIBLE_DEVICES, "
                "or start them with XLA_PYTHON_CLIENT_PREALLOCATE=false."
            )
            return True
    return False


def claim() -> Claim | None:
    """That of this process, if it has one."""
    setting = os.environ.get
    takes_at_once = setting("XLA_PYTHON_CLIENT_PREALLOCATE", "").casefold() not in ("false", "0")
    if runtime.devices()[0].platform != "gpu" or not takes_at_once:
        return None
    first = setting("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
    # SLURM numbers the cards of each job, and of each of its steps, from zero.
    card = f"{first} {setting('SLURM_JOB_ID')} {setting('SLURM_STEP_GPUS')}"
    share = setting("XLA_CLIENT_MEM_FRACTION") or setting("XLA_PYTHON_CLIENT_MEM_FRACTION") or 0.75
    return Claim(socket.gethostname(), card, os.getpid(), float(share))
