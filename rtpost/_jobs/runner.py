"""Run a function of a job module in a child process."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from rtpost._errors import InputError

# With these variables, a child that starts MPI would try to join its parent's job.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")


def run_job(tool: str, function: str, *arguments: object, seconds: float | None = None) -> Any:
    """Call a function of `<tool>_jobs.py`. Errors, crashes and time-outs become `InputError`s."""
    here = Path(__file__).parent
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    environment["OPENBLAS_NUM_THREADS"] = "1"  # its buffers would count against memory limits
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        request, answer = Path(folder, "request"), Path(folder, "answer")
        request.write_bytes(pickle.dumps((str(here / f"{tool}_jobs.py"), function, arguments)))
        try:
            child = subprocess.run(
                [sys.executable, "-P", here / "child.py", request, answer],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{tool} did not finish within {seconds:.0f} s; the input is probably corrupt"
            ) from None
        if child.returncode != 0 or not answer.exists():
            raise InputError(
                f"{tool} stopped without a result (exit status {child.returncode}); "
                "the input is corrupt or too large, or it is a script that calls Exit"
            )
        result, failure = pickle.loads(answer.read_bytes())
    if failure is not None:
        raise InputError(failure)
    return result


def reading_time(size: int) -> int:
    """Seconds after which a reader of `size` bytes is taken to hang."""
    return 20 + size // 200_000
