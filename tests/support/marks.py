"""The markers that decide when a test runs. tests/README.md says which to give a new test."""

import pytest

from support import COMPLEX

slow = pytest.mark.slow
slow_after = pytest.mark.slow_after
parallel = pytest.mark.parallel
both_cores = pytest.mark.both_cores
complex_only = pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
