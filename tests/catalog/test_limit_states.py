import numpy as np
import pytest

from jaxrisk import catalog

DIAGONAL = np.array([1, 1]) / 2**0.5


@pytest.mark.parametrize(
    ("model", "point"),
    [
        (catalog.hyperplane(), np.full(100, 0.5)),
        (catalog.paraboloid(), [1, 0, 0, -1, 5.5]),
        (catalog.paraboloid(0.02), [0, 0, 0, 0, 3.5]),
        (catalog.four_branches(), -3 * DIAGONAL),
        (catalog.four_branches(), 3.5 * DIAGONAL * [1, -1]),
        (catalog.box(), [0, 1, 0, -4.5, 0, 0]),
    ],
)
def test_failure_begins_at_the_stated_surface(model, point):
    point = np.array(point, float)
    inner, outer = point.copy(), point.copy()
    inner[np.abs(point).argmax()] *= 0.999
    outer[np.abs(point).argmax()] *= 1.001
    assert model.margin(inner) > 0 > model.margin(outer)


def test_the_shell_is_safe_again_beyond_its_thickness():
    assert catalog.paraboloid(0.02).margin(np.array([0, 0, 0, 0, 3.521])) > 0
