"""The sparse system on the patches' edges."""

import numpy as np
import pytest

from kapi_sym.discretization.trial import TRIAL_FAILURES
from kapi_sym.linalg.condensation import RowPartition


def test_a_singular_edge_system_fails_only_its_trial():
    sharing = RowPartition([np.array([0, 1]), np.array([1, 2])])
    with pytest.raises(TRIAL_FAILURES):
        sharing.factorize_schur_complement([np.full((1, 1), np.nan)] * 2)
