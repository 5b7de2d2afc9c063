"""The computer's cores, threads and memory, and the detection of Ctrl-C in a solver."""

from .cores import usable_cores as usable_cores
from .interrupts import raise_if_ecos_was_interrupted as raise_if_ecos_was_interrupted
from .memory import require_memory as require_memory
from .parallel import (
    THREADS as THREADS,
    one_blas_thread as one_blas_thread,
    run_in_threads as run_in_threads,
    threads as threads,
)
