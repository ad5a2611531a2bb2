"""What the parts of a problem print."""

import numpy as np
import pytest

import smpc

PARTS = {
    "Obstacle('post': a ball of radius 0.5 round [1.0, 2.0], uncertain)": smpc.Obstacle.ball(
        [1, 2], 0.5, name="post", path_cov=0.1
    ),
    "Obstacle(3 vertices in 2 dimensions, moving)": smpc.Obstacle(
        [[0, 0], [1, 0], [0, 1]], path=np.zeros((3, 2))
    ),
    "Polytope(H of shape (1, 2) on y at the steps [3])": smpc.Polytope([1, 0], 1, steps=[3]),
    "Polytope('thrust': a ball of radius 2 on u at all steps)": smpc.Polytope.ball(
        2, on="u", name="thrust"
    ),
    "Switch('pump', low=1, min_on_steps=3)": smpc.Switch("pump", low=1, min_on_steps=3),
    "Sensor(the model's outputs)": smpc.Sensor(v_cov=1),
}


@pytest.mark.parametrize("text", PARTS)
def test_a_part_says_what_it_is(text):
    assert repr(PARTS[text]) == text
