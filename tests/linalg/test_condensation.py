"""The sparse system on the patches' edges."""

import numpy as np
import pytest

from kapi_sym.discretization.steady.trial import FAILURES
from kapi_sym.linalg.condensation import Sharing


def test_a_singular_edge_system_fails_only_its_trial():
    sharing = Sharing([np.array([0, 1]), np.array([1, 2])])
    with pytest.raises(FAILURES):
        sharing.edge_solver([np.full((1, 1), np.nan)] * 2)
