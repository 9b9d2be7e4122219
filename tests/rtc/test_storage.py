"""Saved calibrations, and the messages that ask for them."""

import socket
import struct
from pathlib import Path

import numpy as np
import pytest

from frim_gpu.formats.calibration import SavedCalibration, read_calibration
from frim_gpu.rtc.remote import protocol
from frim_gpu.rtc.store import Store


def flat(value, context="ours"):
    return SavedCalibration("flat", {"COMMANDS": np.full(3, value)}, {}, context=context)


def test_a_calibration_of_version_1_opens():
    saved = read_calibration(Path(__file__).parents[1] / "data/calibration-v1.fits")
    assert (saved.kind, saved.time) == ("interaction", "2026-12-25T05:00:00")
    assert saved.figures == {"DELAY": 2.0, "NOISE": 0.01}
    assert saved.units["MATRIX"] == "raw slope / command"
    np.testing.assert_array_equal(saved.arrays["MATRIX"], np.arange(24).reshape(8, 3))


def test_a_store_keeps_every_whole_file_and_offers_the_newest_that_is_sound(tmp_path):
    store = Store(tmp_path)
    for saved in (flat(1.0), flat(2.0), flat(3.0), flat(4.0, "another's")):
        with store.saving(saved) as commit:
            commit()
    with store.saving(flat(5.0)):
        pass
    assert sorted(p.name for p in tmp_path.iterdir()) == [f"flat-000{k}.fits" for k in (1, 2, 3, 4)]
    damaged = bytearray((tmp_path / "flat-0003.fits").read_bytes())
    damaged[2881] ^= 1
    (tmp_path / "flat-0003.fits").write_bytes(damaged)
    assert [saved.arrays["COMMANDS"][0] for saved in store.newest_first("flat", "ours")] == [2, 1]


def framed(text, version=protocol.VERSION):
    return struct.pack("<4sII", b"FRIM", version, len(text)) + text


@pytest.mark.parametrize(
    ("message", "saying"),
    [
        (b"twelve bytes", "not one of"),
        (framed(b"{}", version=9), "version 9"),
        (framed(b"[1]"), "garbled"),
        (framed(b'{"values": {}, "arrays": {"a": ["|O", [1]]}}'), "not allowed"),
        (framed(b'{"values": {}, "arrays": {"a": ["<f8", [99999, 99999]]}}'), "size limit"),
    ],
)
def test_a_bad_message_is_refused_by_its_cause(message, saying):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(message)
        with pytest.raises(ValueError, match=saying):
            protocol.receive(ours, protocol.MAX_REQUEST)
