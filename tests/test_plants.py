import control
import numpy as np
import pytest

import plants


def test_the_continuous_f16_samples_to_the_printed_matrices():
    printed, sampled = plants.afti_f16(), plants.afti_f16(dt=0.1 + 1e-12)
    assert printed.A[1, 2] == 4.1534
    assert 0 < np.abs(np.hstack([printed.A - sampled.A, printed.B - sampled.B])).max() < 7e-5
    assert plants.afti_f16(dt=0.05).dt == 0.05


def test_the_masses_conserve_momentum_and_ring_at_their_frequency():
    plant = plants.mass_spring_damper(m1=2, m2=3, k=6, c=0, dt=0)
    assert np.abs(plant.poles().imag).max() == pytest.approx(np.sqrt(6 / 2 + 6 / 3))
    momentum = np.array([0, 0, 2, 3])
    np.testing.assert_allclose(
        momentum @ np.hstack([plant.A, plant.B]), [0, 0, 0, 0, 1, 1], atol=1e-14
    )


def test_the_building_settles_where_its_conductances_say():
    resistance = 1 / (0.1 + 1 / (1 / 1.0 + 1 / 0.15))
    np.testing.assert_allclose(
        np.ravel(control.dcgain(plants.building())), [resistance, 1, resistance]
    )


def test_a_spacecraft_ahead_on_the_same_orbit_stays_there():
    plant = plants.spacecraft_rendezvous()
    np.testing.assert_allclose(plant.A @ [0, 5, 0, 0], [0, 5, 0, 0])
    assert plant.B[0, 0] == pytest.approx(20**2 / 2 / 300, rel=1e-4)


@pytest.mark.parametrize("arguments", [{"m1": 0}, {"k": -1}, {"dt": np.nan}, {"c": "1"}])
def test_bad_parameters_are_named(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        plants.mass_spring_damper(**arguments)
