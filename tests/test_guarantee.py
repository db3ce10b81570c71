"""The bound is never below the true error, over random meshes, data, conditions and degrees."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import random_case, spoiled

import flux_equil as fe

seeds = st.integers(0, 2**32 - 1)
noise = st.sampled_from([0.0, 0.0, 1e-6, 1e-3, 1.0])


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2)])
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(seed=seeds, size=noise, extra_degree=st.integers(-1, 0))
def test_bound_is_never_below_the_error(dim, degree, seed, size, extra_degree):
    case = random_case(seed, dim)
    u_h = spoiled(fe.solve(case.problem, degree=degree).u, seed, size)
    estimate = fe.estimate(case.problem, u_h, flux_degree=degree + extra_degree)
    assert case.error(u_h) <= estimate.bound
