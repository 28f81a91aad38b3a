"""The markers that decide when a test runs. tests/README.md explains them."""

import pytest

from support import COMPLEX

slow = pytest.mark.slow
both_cores = pytest.mark.both_cores
complex_only = pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
