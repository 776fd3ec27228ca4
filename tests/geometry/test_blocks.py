"""Unions of boxes as the blocks of a product grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support.problems import CENTRED, stated

from kapi_sym.geometry.blocks import NO_LABEL, divide_into_blocks, merge_into_boxes


def blocks_of(region):
    return divide_into_blocks(stated("laplacian(u) = 1", CENTRED, region=region).geometry, [np.empty(0)] * 2)


@given(arrays(int, array_shapes(min_dims=1, max_dims=3, max_side=4), elements=st.integers(NO_LABEL, 1)))
def test_merged_boxes_cover_each_labelled_entry_once(labels):
    rebuilt = np.full(labels.shape, NO_LABEL)
    for label, ranges in merge_into_boxes(labels):
        assert (rebuilt[np.ix_(*ranges)] == NO_LABEL).all()
        rebuilt[np.ix_(*ranges)] = label
    assert (rebuilt == labels).all()


@pytest.mark.parametrize(
    "region", ["box - rectangle((0, 0), (1, 1))", "polygon((-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1))"]
)
def test_an_l_shape_is_three_blocks(region):
    blocks = blocks_of(region)
    assert [breaks.tolist() for breaks in blocks.breaks] == [[-1, 0, 1]] * 2
    assert blocks.inside.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize("region", ["box - disk((0, 0), 0.5)", "polygon((-1, -1), (1, -1), (0, 1))"])
def test_a_curved_or_slanted_wall_has_no_blocks(region):
    assert blocks_of(region) is None
