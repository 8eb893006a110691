import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from invrec import Group, MatrixGroup
from invrec.geometry import moments
from invrec.geometry.groups import GROUPS, Flexible
from invrec.geometry.matrices import affine, inverse_affine, zoom
from invrec.geometry.optimize import minimize, normal_equations, solve
from invrec.geometry.outlines import spread, trace
from invrec.geometry.sampling import warp, warp_each

from helpers import lopsided

POINTS = np.random.default_rng(0).uniform(-0.8, 0.8, (1, 2, 30))
every_group = pytest.mark.parametrize("group", [*GROUPS.values(), Flexible(2)], ids=lambda group: type(group).__name__)
seeds = st.integers(0, 10_000)


def member(group, seed):
    return np.random.default_rng(seed).uniform(-0.06, 0.06, (2, group.n_parameters))


@every_group
def test_zero_is_the_identity_and_the_first_start(group):
    assert not group.starts(50)[0].any()
    np.testing.assert_allclose(group.apply(group.starts(50)[:1], POINTS), POINTS, atol=1e-12)


@every_group
@given(seeds)
def test_invert_undoes_apply(group, seed):
    parameters = member(group, seed)
    np.testing.assert_allclose(
        group.invert(parameters, group.apply(parameters, POINTS)), POINTS.repeat(2, 0), atol=1e-7
    )


@every_group
@given(seeds)
def test_jacobians_agree_with_differences(group, seed):
    parameters, slope = member(group, seed), np.random.default_rng(seed).normal(size=(2, 2, 30))
    points = POINTS.repeat(2, 0)
    numerical = Group.gradient(group, parameters, points, slope)
    np.testing.assert_allclose(group.gradient(parameters, points, slope), numerical, atol=1e-6)
    np.testing.assert_allclose(group.areas(parameters, points), Group.areas(group, parameters, points), atol=1e-4)


@pytest.mark.parametrize("name", [name for name, group in GROUPS.items() if isinstance(group, MatrixGroup)])
def test_matrix_groups_are_closed(name):
    group = GROUPS[name]
    first, second = member(group, 1)[:, None]
    target = group.apply(first, group.apply(second, POINTS))
    assert solve(lambda p: (group.apply(p, POINTS) - target).reshape(len(p), -1), first).converged[0]


def test_moments_are_the_same_batched_and_alone():
    small = lopsided()[::3, ::3].astype(np.float32)
    batched, alone = moments.image_moments(np.stack([small, small[::-1]])), moments.image_moments(small[None])
    rows, columns = np.indices(small.shape)
    np.testing.assert_allclose(alone.centre[0], [np.average(axis, weights=small) for axis in (columns, rows)])
    np.testing.assert_allclose(batched.covariance[0], alone.covariance[0], rtol=1e-4)


@pytest.mark.parametrize("root", [moments.symmetric_root, moments.lower_root, moments.upper_root])
def test_roots_whiten(root):
    covariance = np.array([[9.0, -2.5], [-2.5, 2.0]])
    np.testing.assert_allclose(root(covariance) @ root(covariance).T, covariance)


@pytest.mark.parametrize("factor", [2.3, 4.1, 9.7])
def test_shrinking_does_not_alias(factor):
    stripes = np.tile(np.float32([0, 1]), (400, 200))
    for small in (warp(stripes, zoom(factor, (20, 20)), (32, 32)), warp_each([stripes], zoom([factor], (20, 20)), 32)):
        assert np.abs(small - 0.5).max() < 0.13


def test_the_optimizer_never_ends_worse_and_keeps_out_of_forbidden_places():
    def rough(parameters, _):
        residual = np.sin(5 * parameters) + 0.3 * parameters
        cost = np.where(parameters[:, 0] < -1, np.inf, residual[:, 0] ** 2)
        return cost, *normal_equations((5 * np.cos(5 * parameters) + 0.3)[..., None], residual)

    solution = minimize(rough, np.linspace(-0.99, 5, 60)[:, None], 30, enough=1e-12)
    assert (solution.cost <= solution.initial_cost).all() and (solution.parameters >= -1).all()
    assert solution.converged.mean() > 0.5


def test_a_constraint_without_a_root_is_not_called_converged():
    assert not solve(lambda p: p**2 + 1, np.array([[3.0]])).converged[0]


def test_outlines_are_sub_pixel_with_holes_and_outward_normals():
    rows, columns = np.indices((90, 120))
    radius = np.hypot(columns - 61.3, rows - 40.6)
    outer, hole = trace(np.clip(np.minimum(30.2 - radius, radius - 12.5) + 0.5, 0, 1), np.eye(3))
    for curve, expected, side in ((outer, 30.2, 1), (hole, 12.5, -1)):
        points, normals = spread([curve], 50, 1)
        offsets = points - (61.3, 40.6)
        assert np.abs(np.hypot(*offsets.T) - expected).max() < 0.1
        assert (side * (offsets * normals).sum(1) > 0.95 * expected).all()


@pytest.mark.parametrize("batch", [(), (0,), (4, 5)])
def test_the_quick_affine_inverse(batch):
    entries = np.random.default_rng(0).normal(size=(*batch, 2, 3))
    matrices = affine(entries[..., :2], entries[..., 2])
    np.testing.assert_allclose(inverse_affine(matrices), np.linalg.inv(matrices), atol=1e-9)
