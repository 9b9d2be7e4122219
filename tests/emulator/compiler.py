"""Builds a kernel's source into a shared library, with g++."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
FLAGS = [
    "-std=c++17",
    "-O1",
    "-fno-strict-aliasing",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-U_FORTIFY_SOURCE",
]
SANITISE = ["-fsanitize=address,bounds", "-fno-sanitize-recover=all", "--param=asan-stack=0"]

EXPORTS = """
#define EXPORT extern "C" __attribute__((visibility("default")))
EXPORT const char* signature() { return emulator::signature(KERNEL); }
EXPORT const char* launch(void** arguments, const long* shape, long* barriers) {
    return emulator::launch(KERNEL, arguments, shape, barriers);
}
"""


@functools.cache
def build(code, name, sanitise):
    text = (HERE / "emulator.h").read_text() + code + EXPORTS.replace("KERNEL", name)
    flags = FLAGS + SANITISE * sanitise
    path = CACHE / f"{hashlib.sha256(f'{flags}{text}'.encode()).hexdigest()[:20]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            command = ["g++", *flags, f"-I{HERE}", "-xc++", "-", "-o", f"{folder}/kernel.so"]
            environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
            subprocess.run(command, input=text, text=True, check=True, env=environment)
            os.replace(f"{folder}/kernel.so", path)
    library = ctypes.CDLL(str(path))
    library.signature.restype = library.launch.restype = ctypes.c_char_p
    return library


def check_layouts(code, structs, constants):
    """Fail unless each C++ struct has the names, offsets and types of its NumPy dtype."""
    lines = [f"static_assert({name} == {value});" for name, value in constants.items()]
    for k, (name, dtype) in enumerate(structs.items()):
        lines.append(f"using S{k} = {name}; static_assert(sizeof(S{k}) == {dtype.itemsize});")
        for field, (kind, offset) in dtype.fields.items():
            member = f"decltype(S{k}::{field})"
            traits = {"u": "unsigned", "i": "integral", "f": "floating_point", "V": "class"}
            trait = "pointer" if kind == "u8" else traits[kind.base.kind]
            lines.append(f"static_assert(offsetof(S{k}, {field}) == {offset});")
            lines.append(f"static_assert(sizeof({member}) == {kind.itemsize});")
            lines.append(f"static_assert(std::is_{trait}_v<std::remove_extent_t<{member}>>);")
    text = (HERE / "emulator.h").read_text() + code + "\n".join(lines)
    command = ["g++", "-std=c++17", "-fsyntax-only", f"-I{HERE}", "-xc++", "-"]
    subprocess.run(command, input=text, text=True, check=True)
