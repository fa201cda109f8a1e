import os
from importlib.metadata import version

# Tests run one process a core, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A third of the tests' time is compilation, which this shortens. Later versions lack the flag.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import pytest
from helpers import EPILEPSY, FORMULA, grouped

import mixbayes as mb


@pytest.fixture
def data():
    return grouped()


@pytest.fixture(scope="session")
def model():
    return mb.Model(FORMULA, grouped())


@pytest.fixture(scope="session")
def epilepsy():
    return mb.Model(EPILEPSY, mb.datasets.load("epilepsy"), family="poisson")


@pytest.fixture(scope="session")
def epilepsy_mcem(epilepsy):
    return mb.select(epilepsy, "mcem")
