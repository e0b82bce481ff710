"""Set up this checkout, then start the viewer or run the checks. Needs only Python 3.11 or newer.

    python run.py start [PATH ...]   napari with that scan, or a sample
    python run.py test [ARG ...]     pytest, with a real viewer; -n0 for one process
    python run.py lint               ruff and mypy
    python run.py compat [NAME ...]  a short job with the "lowest" dependencies, and with the "newest"
    python run.py reference          write docs/api.md from the docstrings
    python run.py bench NAME [ARG]   a module of benchmarks/, such as speed

Python packages go into .venv. On Debian and Ubuntu, missing system libraries are installed with apt if that
needs no password; otherwise the command to run is printed.
"""

import ast
import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
INTERPRETER = "Scripts/python.exe" if os.name == "nt" else "bin/python"
PYTHON = ENVIRONMENT / INTERPRETER
EXTRAS = {
    "start": "app,jpeg",
    "test": "test",
    "lint": "test",
    "compat": "test",
    "reference": "test",
    "bench": "test,bench",
}

# The environments of `compat`: how uv chooses versions, and the only Qt binding.
COMPAT = {"lowest": ("lowest-direct", "PySide6"), "newest": ("highest", "PyQt6")}
COMPAT_TESTS = "tests/test_installation.py", "tests/plugin/test_every_widget.py"
PIP_TO_UV = {  # pip's settings, with uv's variable for each and what separates its values.
    "index-url": ("UV_INDEX_URL", " "),
    "extra-index-url": ("UV_EXTRA_INDEX_URL", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "trusted-host": ("UV_INSECURE_HOST", " "),
    "cert": ("SSL_CERT_FILE", " "),
    "proxy": ("ALL_PROXY", " "),
}

QT_LIBRARIES = {  # What Qt loads, and the Debian packages that have it.
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1",
    "libGLX_mesa.so.0": "libglx-mesa0 libgl1-mesa-dri",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1 fonts-dejavu-core",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
}
HEADLESS_PROGRAMS = {"xvfb-run": "xvfb", "xauth": "xauth"}


def loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def apt_install(packages: list[str]) -> bool:
    sudo = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if not all(map(shutil.which, ["apt-get", *sudo[:1]])):
        return False
    print(f"Installing system packages: {' '.join(packages)}", flush=True)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=False)
    return (
        subprocess.run([*apt, "install", "-y", *packages], check=False, stdout=subprocess.DEVNULL).returncode
        == 0
    )


def prepare_system(headless: bool, validator: bool) -> None:
    missing = [
        name for library, names in QT_LIBRARIES.items() if not loads(library) for name in names.split()
    ]
    missing += [name for program, name in HEADLESS_PROGRAMS.items() if headless and not shutil.which(program)]
    if missing and not apt_install(missing):
        sys.exit(
            "Qt needs system packages. Install these or their equivalents, and run this again:\n"
            f"    sudo apt-get install {' '.join(missing)}"
        )
    if validator and not shutil.which("dciodvfy") and not apt_install(["dicom3tools"]):
        print("DICOM validation is skipped. For it: sudo apt-get install dicom3tools")


def prepare_python(extras: str) -> None:
    """Install again only when the dependencies or the manifest have changed."""
    wanted = hashlib.sha256(
        b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "napari.yaml"))
    )
    stamp = ENVIRONMENT / f"installed-{extras}"
    if stamp.exists() and stamp.read_text() == wanted.hexdigest():
        return
    print("Installing Python packages into .venv. The first time takes a few minutes.", flush=True)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    run(
        PYTHON,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--editable",
        f"{ROOT}[{extras}]",
    )
    stamp.write_text(wanted.hexdigest())


def share_pip_settings_with_uv() -> None:
    """Point uv at the package index that pip is configured for. uv does not read pip's settings itself."""
    listing = subprocess.check_output([PYTHON, "-m", "pip", "config", "list"], text=True, timeout=120)
    settings = dict(line.split("=", 1) for line in listing.splitlines() if "=" in line)
    for name, (variable, separator) in PIP_TO_UV.items():
        for section in ":env:", "install", "global":  # In pip's order of precedence.
            if value := ast.literal_eval(settings.get(f"{section}.{name}", "''")):
                os.environ.setdefault(variable, separator.join(value.split()))
    if "UV_EXTRA_INDEX_URL" in os.environ:  # Like pip, choose among the versions of all indexes.
        os.environ.setdefault("UV_INDEX_STRATEGY", "unsafe-best-match")


def check_compatibility(name: str, screen: list[str]) -> None:
    """Install a wheel of this checkout into a temporary environment, and run a few tests there."""
    resolution, binding = COMPAT[name]
    print(f"Testing a wheel with the {name} dependencies and {binding}.", flush=True)
    with tempfile.TemporaryDirectory(prefix="medfilters-") as temporary:
        folder, uv = Path(temporary), (PYTHON, "-m", "uv", "--quiet")
        python = folder / "venv" / INTERPRETER
        run(*uv, "build", "--wheel", "--python", PYTHON, "--out-dir", folder)
        run(*uv, "venv", "--python", PYTHON, folder / "venv")
        install = *uv, "pip", "install", "--python", python, "--only-binary=:all:"
        # Naming pyproject.toml makes its dependencies the direct ones. The second call keeps their versions.
        run(*install, f"--resolution={resolution}", "-r", "pyproject.toml", *folder.glob("*.whl"))
        run(*install, f"napari[{binding.lower()}]", "pytest", "pytest-qt", "pydicom-data")
        os.environ.update(MEDFILTERS_QT=binding, NAPARI_CONFIG=str(folder / "napari-settings.yaml"))
        # Old releases use what their own, newer dependencies have deprecated since.
        lenient = ["-Wignore::DeprecationWarning"] if name == "lowest" else []
        run(*screen, python, "-m", "pytest", "-q", *lenient, *COMPAT_TESTS)


def run(*command: str | Path, folder: Path | None = ROOT) -> None:
    if status := subprocess.run(command, cwd=folder, check=False).returncode:
        sys.exit(status)


def main(command: str = "", *arguments: str) -> None:
    if command not in EXTRAS or (command == "bench" and not arguments):
        sys.exit(__doc__)
    if command == "compat" and not COMPAT.keys() >= set(arguments):
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036  (this script is what an older Python meets first)
        sys.exit(f"Python 3.11 or newer is needed; this is {sys.version.split()[0]}.")
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY")
    headless = command in ("test", "compat", "bench") and not has_screen
    if sys.platform == "linux" and command not in ("lint", "reference"):
        prepare_system(headless, validator=command == "test")
    prepare_python(EXTRAS[command])
    size = "1600x1200" if command == "bench" else "1366x768"  # Without a GPU, drawing costs by the pixel.
    screen = ["xvfb-run", "--auto-servernum", f"--server-args=-screen 0 {size}x24"] if headless else []
    if command != "start":  # Test viewers must not change the window settings of the user's own napari.
        os.environ["NAPARI_CONFIG"] = str(ENVIRONMENT / "napari-settings.yaml")
    if command == "start":
        run(PYTHON, "-m", "napari_medfilters", *arguments, folder=None)
    elif command == "test":
        # The workers fill the cores, so these libraries' own threads would only spin.
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", LP_NUM_THREADS="0")
        workers = "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"
        run(*screen, PYTHON, "-m", "pytest", *workers, *arguments)
    elif command == "compat":
        share_pip_settings_with_uv()
        for name in arguments or COMPAT:
            check_compatibility(name, screen)
    elif command == "reference":
        run(PYTHON, "-m", "tools.reference")
    elif command == "bench":
        run(*screen, PYTHON, "-m", f"benchmarks.{arguments[0]}", *arguments[1:])
    else:
        for check in "ruff check", "ruff format --check", "mypy":
            run(PYTHON, "-m", *check.split())


if __name__ == "__main__":
    main(*sys.argv[1:])
