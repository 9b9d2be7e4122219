"""The client of a running `serve`."""

import socket
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from frim_gpu.formats.recording import Recording, read_recording
from frim_gpu.rtc.remote import protocol
from frim_gpu.rtc.remote.protocol import MAX_REPLY, MAX_REQUEST, Message
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike
from frim_gpu.support.machine import require_streams

_GIVING_UP = 5.0  # Seconds to wait for the mirror to go back, after an interruption.


def connect(path: PathLike, timeout: float = 10.0) -> "Client":
    """Return a client of the `serve` that runs a TOML file, once that is ready.

    If none has started within `timeout` seconds, it raises ConnectionError.
    """
    require_streams("the client")
    deadline = time.monotonic() + checks.number("timeout", timeout, 0)
    Path(path).stat()
    client = Client(path)
    while True:
        try:
            client.status()
        except ConnectionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.1)
        else:
            return client


class Client:
    """Drives a running `serve`. `connect` gives one, and it may be used in a `with` block.

    Each call returns once it has taken effect, or raises ValueError with the reason and changes
    nothing. If it is interrupted, the mirror goes back to where it was. Commands are (A,), in the
    order and the units of the output streams, and raw slopes are (Σ 2M,), in those of the input.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._address = protocol.address_of(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The loop goes on as it is. No connection outlasts its call."""

    def status(self) -> dict[str, Any]:
        """Return the state. Its "loop" is "closed", "open", or why the mirror holds."""
        return self._call("status")

    def frame(self) -> dict[str, Any]:
        """Return the latest frame. What is not known yet is None.

        It has the frame's "number", the mirror's "commands", the (A, 3) x, y and height of the
        "actuators", each sensor's "images", "masks" and the (M, 2) centres of its "lenslets", and
        in radians the (Σ 2M,) residual "slopes" and the estimate of the uncorrected "phase".
        """
        reply = self._call("frame")
        frame = {k: reply.get(k) for k in ("number", "commands", "actuators", "slopes", "phase")}
        for name in ("images", "masks", "lenslets"):
            frame[name] = [reply.get(f"{name}.{k}") for k in range(reply["sensors"])]
        return frame

    def open_loop(self) -> None:
        """Hold the mirror where it is. It works even while the mirror is busy."""
        self._call("open_loop")

    def close_loop(self) -> None:
        """Close the loop, from the mirror's present shape."""
        self._call("close_loop")

    def flatten(self) -> None:
        """Send the saved flat shape, or else zeros. The loop must be open."""
        self._call("flatten")

    def write(self, commands: ArrayLike) -> None:
        """Send a shape, which must be within the stroke. The loop must be open."""
        self._call("write", commands=commands)

    def update(self, **settings: Any) -> None:
        """Change live settings, all or none, until `serve` starts again.

        They are `gain`, `leak`, `delay`, `closed`, `predict`, `stroke`, `max_change`, `r0`,
        `noise`, `fractions`, `weights` and `reference`, or any live key in full, such as
        "stars.0.noise". A `reference` may be raw slopes, and is then saved as a calibration.
        """
        self._call("update", **settings)

    def set_offset(
        self,
        commands: ArrayLike | None = None,
        *,
        zernikes: ArrayLike | None = None,
        slopes: ArrayLike | None = None,
        unit: str = "rad",
    ) -> Array:
        """Let the loop settle with this much more on the mirror, and return those commands.

        It replaces any earlier offset, so with no argument there is none.

        Parameters
        ----------
        commands : (A,) array_like
        zernikes : array_like
            The RMS of Noll's Z2 and onward, that the corrected wavefront is to have.
        slopes : (Σ 2M,) array_like
            The raw slopes that the loop is to settle on.
        unit : {"rad", "waves", "nm", "um"}
            Of the `zernikes`.
        """
        given = {"commands": commands, "zernikes": zernikes, "slopes": slopes}
        return self._call("set_offset", unit=unit, **given)["commands"]

    def take_dark(self, frames: int = 100) -> None:
        """Save each camera's mean frame and read noise. Close the shutter first."""
        self._call("take_dark", frames=frames)

    def take_reference(self, frames: int = 100) -> None:
        """Save each sensor's mean image or slopes, as those of a flat wavefront."""
        self._call("take_reference", frames=frames)

    def take_flat(self, frames: int = 100) -> Array:
        """Save and return the flat shape: the mirror's or, closed, its mean less the offset."""
        return self._call("take_flat", frames=frames)["commands"]

    def measure_interaction(self, amplitude: ArrayLike | None = None, frames: int = 2) -> Array:
        """Measure and save the delay and the matrix, say what they show, and build a law on them.

        Parameters
        ----------
        amplitude : float or array_like, optional
            Of a poke: for all the commands, for each mirror, or for each command. By default it is
            what makes slopes of 1 rad RMS, within half the stroke.
        frames : int
            The frames of each push and each pull.

        Returns
        -------
        matrix : (Σ 2M, A) float32
            The raw slopes that a unit of each command adds.
        """
        reply = self._call("measure_interaction", amplitude=amplitude, frames=frames)
        print(reply["report"], file=sys.stderr)
        return reply["matrix"]

    def record(self, frames: int, path: PathLike | None = None) -> Recording:
        """Return the next frames. With a `path`, which must be new, they are kept there too."""
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "frames.rec") if path is None else Path(path).resolve()
            if target.exists():
                raise ValueError(f"{path} exists already")
            return read_recording(self._call("record", frames=frames, path=str(target))["path"])

    def _call(self, request: str, /, **arguments: Any) -> Message:
        message = {name: _plain(name, value) for name, value in arguments.items()}
        with socket.socket(socket.AF_UNIX) as connection, closing(_Bar()) as bar:
            try:
                connection.connect(str(self._address))
            except (FileNotFoundError, ConnectionRefusedError):
                raise ConnectionRefusedError(f"no serve is running {self._path}") from None
            try:
                protocol.send(connection, message | {"request": request}, MAX_REQUEST)
                while "progress" in (reply := protocol.receive(connection, MAX_REPLY)):
                    bar.show(*reply["progress"])
            except ConnectionError:
                raise ConnectionResetError("serve has stopped, or has too many clients") from None
            except (KeyboardInterrupt, SystemExit):
                _give_up(connection)
                raise
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply


class _Bar:
    """A progress bar for each step in turn, on a terminal."""

    def __init__(self) -> None:
        self._label = ""
        self._stack = ExitStack()
        self.close = self._stack.close

    def show(self, label: str, done: int, total: int) -> None:
        if label != self._label:
            self.close()
            self._label = label
            layout = None if total else "{desc} ..."
            bar = tqdm(desc=label, total=total, leave=False, disable=None, bar_format=layout)
            self._bar = self._stack.enter_context(bar)
        self._bar.update(done - self._bar.n)


def _give_up(connection: socket.socket) -> None:
    """Tell `serve`, which closes its end once the mirror is back."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(_GIVING_UP)
        while connection.recv(2**16):
            pass


def _plain(name: str, value: Any) -> Any:
    """Return an argument as a message holds it."""
    if isinstance(value, Path):
        return str(value.resolve())
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    array = checks.real_array(name, value)
    return array if array.ndim else array.item()
