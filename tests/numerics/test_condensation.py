"""The sparse system on the patches' edges."""

import numpy as np
import pytest

from kapi_sym.numerics.condensation import Sharing
from kapi_sym.numerics.trial import FAILURES


def test_a_singular_edge_system_fails_only_its_trial():
    sharing = Sharing([np.array([0, 1]), np.array([1, 2])])
    with pytest.raises(FAILURES):
        sharing.edge_solver([np.full((1, 1), np.nan)] * 2)
