"""The commands on lenslets that lie on no square grid."""

import json

import numpy as np
import pytest
from astropy.io import fits

from tests.test_lenslet_array import MIDDLE, PITCH, Optics, xy

OPTICS = Optics(5)
RUN = "reconstruct --backend numpy -o out.fits --plot out.png"


def astigmatism(z):
    return ((z - MIDDLE) ** 2).real


def error():
    phase, header = fits.getdata("out.fits", header=True)
    rows, columns = np.nonzero(phase)
    nodes = complex(header["NODE_X"], header["NODE_Y"]) + header["PITCH"] * (columns + 1j * rows)
    assert header["LENSLET"] == pytest.approx(PITCH)
    inner = abs(nodes - MIDDLE) < 4.5 * PITCH
    return np.std((phase[rows, columns] - astigmatism(nodes))[inner]) / np.std(astigmatism(nodes))


def test_a_file_of_centres_or_a_tables_own_give_the_phase_in_their_frame(cli):
    slopes = OPTICS.slopes(astigmatism)
    np.save("in.npy", slopes)
    np.savetxt(
        "centres.csv", 1e3 * xy(OPTICS.centres), "%.4f", ",", header="x_mm,y_mm", comments=""
    )
    cli(RUN, "in.npy --lenslets centres.csv")
    assert not cli.err
    assert error() < 0.01

    table = np.hstack([xy(OPTICS.centres), slopes.reshape(2, -1).T])
    np.savetxt("in.csv", table, delimiter=",", header="x_m,y_m,sx,sy", comments="")
    cli.refuses(RUN, "in.csv", saying="--lenslet-shape")
    cli(RUN, "in.csv --lenslet-shape hexagon")
    assert error() < 0.01
    cli.refuses(RUN, "in.npy --lenslets centres.csv --order column", saying="no use")
    cli.refuses(RUN, "in.npy --lenslets centres.csv --pitch 200", saying="overlap")


@pytest.mark.slow
def test_calibrate_and_the_advice_on_a_wrong_layout(cli):
    slopes = OPTICS.slopes(OPTICS.waves(0.15, 40)).T
    np.save("in.npy", slopes)
    np.save("centres.npy", xy(OPTICS.centres))
    found = json.loads(cli("calibrate in.npy --lenslets centres.npy --json"))
    assert (found["r0"], found["pitch"]) == pytest.approx((0.15, PITCH), rel=0.1)
    said = cli(
        "reconstruct in.npy --lenslets centres.npy --layout interleaved -o a.npy --backend numpy"
    )
    assert "far better with --layout xy" in cli.err
    assert float(said.split()[-1]) > 0.3
