import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from systems import shared_file

from kmhe import KmheError
from kmhe.mbr import columns
from kmhe.mbr import equations as eq
from kmhe.mbr.influent import packaged_file, profile, read_influent
from kmhe.mbr.integrator import trajectory
from kmhe.mbr.settings import SIMULATION
from kmhe.mbr.simulation import random_controls, simulate


def slope(tanks, controls, influent):
    out = np.empty((5, 13))
    eq.derivative(np.ascontiguousarray(tanks), controls, influent, out)
    return out


def random_point(seed):
    rng = np.random.default_rng(seed)
    points = (columns.REFERENCE_TANKS, columns.REFERENCE_CONTROLS, columns.REFERENCE_INFLUENT)
    return [point * rng.uniform(0.5, 1.5, point.shape) for point in points]


def test_settles_on_the_published_steady_state():
    rows = 96 * 300
    start = columns.REFERENCE_TANKS * np.random.default_rng(0).uniform(0.7, 1.3, (5, 13))
    controls, influent = (np.tile(row, (rows, 1)) for row in (columns.REFERENCE_CONTROLS, columns.REFERENCE_INFLUENT))
    settled = trajectory(start, controls, influent, np.zeros((rows, 5, 13)))[-1]
    np.testing.assert_allclose(settled, columns.REFERENCE_TANKS, atol=0.05, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_cod_and_nitrogen_balance(seed):
    tanks, controls, influent = random_point(seed)
    cod = np.array([1, 1, 1, 1, 1, 1, 1, -1, -4.57, 0, 0, 0, 0])
    nitrogen = np.array([0, 0, 0, 0, 0.08, 0.08, 0.06, 0, 1, 1, 1, 1, 0])
    soluble = np.array([name[0] == "S" for name in columns.COMPONENTS])
    feed = influent[13]
    net_inflow = feed * influent[:13] - 200 * tanks[4] - (feed - 200) * soluble * tanks[4]
    to_gas = 1500 * sum(eq.process_rates(tank)[1] for tank in tanks) * (1 - 0.67) / (2.86 * 0.67)
    oxygen = 1500 * sum(eq.oxygen_transfer(tanks[2 + i], controls[i], i) for i in range(3))
    stored = 1500 * slope(tanks, controls, influent).sum(axis=0)
    assert stored @ nitrogen == pytest.approx(net_inflow @ nitrogen - to_gas, abs=1e-4)
    assert stored @ cod == pytest.approx(net_inflow @ cod - oxygen + (4.57 - 2.86) * to_gas, abs=1e-3)


def test_kinetics_equal_those_of_bsm2_python():
    from bsm2_python.bsm2.asm1_bsm2 import asm1equations
    from bsm2_python.bsm2.init.asm1init_bsm1 import PAR1

    for seed in range(5):
        for tank in random_point(seed)[0]:
            theirs = np.concatenate([tank, [0, 0, 15, 0, 0, 0, 0, 0]])  # no flow, at 15 °C
            expected = asm1equations.py_func(0.0, theirs, theirs.copy(), PAR1, 0.0, 1500.0, False, False)[:13]
            np.testing.assert_allclose(eq.process_rates(tank) @ eq.STOICHIOMETRY, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("weather", ["storm file", "cloudburst"])
def test_storm_equals_a_stiff_solver(weather):
    rng = np.random.default_rng(0)
    if weather == "storm file":
        influent = read_influent(shared_file("influent/Inf_strm_2006.txt"))[830:900]
    else:
        influent = profile("dry", 40, rng)
        influent[10:25, [2, 3, 11, 13]] *= 2
    controls = random_controls(len(influent), rng)
    ours = trajectory(columns.REFERENCE_TANKS, controls, influent, np.zeros((len(influent), 5, 13)))
    theirs = [columns.REFERENCE_TANKS.ravel()]
    for held in zip(controls[:-1], influent[:-1], strict=True):
        solved = solve_ivp(
            lambda _, c, *held: slope(c.reshape(5, 13), *held).ravel(),
            (0, 1 / 96),
            theirs[-1],
            "Radau",
            args=held,
            rtol=1e-9,
            atol=1e-11,
        )
        theirs.append(solved.y[:, -1])
    expected = columns.states_of(np.reshape(theirs, (-1, 5, 13)))
    assert np.abs((columns.states_of(ours) - expected) / expected.std(axis=0)).max() < 1e-4


def test_runs_are_seeded_and_carry_the_papers_noise():
    run = simulate("wet", 2000, seed=3)
    quiet = simulate("wet", 2000, seed=3, noise=0)
    pd.testing.assert_frame_equal(run.table(), simulate("wet", 2000, seed=3).table())
    assert not np.array_equal(run.truth, simulate("wet", 2000, seed=4).truth)
    np.testing.assert_array_equal(quiet.recorded.states, run.truth)
    for block, base in ((1, columns.sensors_of), (2, columns.states_of)):
        noise = (run.recorded[block] - quiet.recorded[block]).std(axis=0)
        np.testing.assert_allclose(noise, 0.01 * base(columns.REFERENCE_TANKS), rtol=0.08)
    held = run.recorded.inputs[:, :3].reshape(-1, 40, 3)
    np.testing.assert_allclose(
        held.std(axis=1, ddof=1).mean(axis=0), 0.01 * np.array(SIMULATION.control_high[:3]), rtol=0.08
    )


def test_a_disturbance_has_its_stated_size():
    pushes = [
        simulate(steps=2, seed=s, disturbance=1e-3).truth[1] - simulate(steps=2, seed=s).truth[1] for s in range(40)
    ]
    assert np.std(pushes / columns.states_of(columns.REFERENCE_TANKS)) == pytest.approx(1e-3, rel=0.06)


def test_rain_dilutes_and_brings_no_load():
    dry, wet = (profile(name, 5000, np.random.default_rng(1)) for name in ("dry", "wet"))
    rain = wet[:, 13] - dry[:, 13]
    assert 0.02 < (rain > 0).mean() < 0.5 and 0 <= rain.min() < rain.max() <= 40_000
    varying = columns.RECORDED_INFLUENT[1:]
    np.testing.assert_allclose(wet[:, varying] * wet[:, 13:], dry[:, varying] * dry[:, 13:])


def test_the_varied_influent_moves_each_concentration_on_its_own():
    wet, varied = (profile(name, 200_000, np.random.default_rng(1)) for name in ("wet", "varied"))
    varying = columns.RECORDED_INFLUENT[1:]
    np.testing.assert_array_equal(np.delete(varied, varying, axis=1), np.delete(wet, varying, axis=1))
    factors = varied[:, varying] / wet[:, varying]
    changes = np.diff(np.log(factors), axis=0)
    surging = np.abs(changes).mean(axis=1) > 0.02
    assert surging.mean() == pytest.approx(0.4, abs=0.04) and factors.mean() == pytest.approx(1, abs=0.02)
    assert np.log(factors[1:][surging]).std() == pytest.approx(np.hypot(0.5, 0.08), rel=0.03)
    assert np.log(factors[1:][~surging]).std() == pytest.approx(0.08, rel=0.15)
    np.testing.assert_allclose(np.corrcoef(changes.T), np.eye(7), atol=0.03)


def test_the_packaged_dry_weather_is_iwas():
    iwa = read_influent(shared_file("influent/Inf_dry_2006.txt"))
    np.testing.assert_allclose(profile("dry", 1344, np.random.default_rng(0)), iwa, rtol=1e-9)


def test_the_damaged_rain_file_is_refused_with_its_place():
    with pytest.raises(KmheError, match=r"raininfluent.csv.*998.*16.*30\.044\.50"):
        read_influent(packaged_file("raininfluent.csv"))
