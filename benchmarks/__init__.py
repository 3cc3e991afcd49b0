"""Measurements too long for the tests. Run each from the checkout: `python -m benchmarks.NAME`."""

import os

# Before NumPy loads: CPU time is compared with one BLAS thread on every side.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
