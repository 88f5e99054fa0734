"""Development tasks. `scripts/nox` runs the default ones, and `scripts/nox -l` lists them all."""

import filecmp
import os
import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nox

nox.options.default_venv_backend = "uv"
nox.options.reuse_existing_virtualenvs = True
nox.options.stop_on_first_error = True

ROOT = Path(__file__).parent
PINNED = ("--quiet", "--constraint", str(ROOT / "constraints.txt"))
EVERYTHING = ".[codegen,fast,nats,otel,signing]"
WORKERS = f"--numprocesses={min(8, (os.cpu_count() or 1) + 1)}"
"""One more than there are cores, since many tests wait for a socket or a process."""

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # tests start hundreds of processes, and a benchmark times imports


@nox.session
def lint(session: nox.Session) -> None:
    """ruff, mypy and import-linter."""
    # Not editable: import-linter needs the source roots as one package.
    session.install(*PINNED, "--reinstall-package=ocppj", EVERYTHING, "--group=dev")
    session.run("ruff", "check", ".", "scripts/nox")
    session.run("ruff", "format", "--check", ".", "scripts/nox")
    session.run("mypy")
    session.run("mypy", "docs/site")
    session.run("lint-imports", "--no-cache", "--no-logo")


@nox.session
def drift(session: nox.Session) -> None:
    """Fail if the pinned schemas no longer give the committed files."""
    _generate(session, "--check")


@nox.session
def tests(session: nox.Session) -> None:
    """pytest, with branch coverage from the quick tests. Arguments after `--` go to pytest, and turn coverage off."""
    _install_checkout(session)
    _install_node_peer(session)
    if session.posargs:
        session.run("pytest", WORKERS, *session.posargs)
        return
    session.run("coverage", "erase")
    session.run("coverage", "run", "-m", "pytest", "--quiet", WORKERS, "-m", "not slow")
    session.run("coverage", "combine", "--quiet")
    session.run("coverage", "report")
    session.run("pytest", "--quiet", WORKERS, "-m", "slow")  # tracing would double their time


@nox.session
def package(session: nox.Session) -> None:
    """Build the sdist and the wheel, use the wheel outside the checkout, and run the README's install lines."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        # uv builds the wheel from the sdist, which proves both.
        session.run("uv", "build", "--quiet", "--out-dir", folder / "dist", external=True)
        (wheel,) = (folder / "dist").glob("*.whl")
        with session.chdir(folder):
            _use_as_installed(session, wheel.as_uri())
        _install_as_the_readme_says(session, folder / "readme")


@nox.session(default=False)
def demo(session: nox.Session) -> None:
    """Regenerate the bindings, type-check the examples, and run a transaction in each version."""
    _generate(session)
    session.run("mypy", "examples")
    session.run("ocppj", "demo")


@nox.session(default=False)
def docs(session: nox.Session) -> None:
    """Build the manual and the API reference into site/, and fail on a broken link."""
    session.install(*PINNED, "--group=docs")
    shutil.rmtree(ROOT / "site", ignore_errors=True)
    session.run("python", "-m", "docs.site.build", "site")
    session.log(f"Open {(ROOT / 'site' / 'index.html').as_uri()}")


@nox.session(default=False)
def regenerate(session: nox.Session) -> None:
    """Import the schemas of the pinned package `ocpp` again, and regenerate."""
    _generate(session)


@nox.session(default=False)
def bench(session: nox.Session) -> None:
    """Measure ocppj against `ocpp` and `ocpp-rpc`. `-- --help` shows the options."""
    _install_checkout(session)
    _install_node_peer(session)
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session(default=False)
def soak(session: nox.Session) -> None:
    """Run a fleet against a cluster while things break, and check that nothing is lost. `-- --help` shows options."""
    _install_checkout(session)
    session.run("python", "-m", "tests.soak", *session.posargs)


@nox.session(default=False, python=["3.11", "3.12", "3.13"])
def pythons(session: nox.Session) -> None:
    """pytest on each supported Python."""
    _install_checkout(session)
    _install_node_peer(session)
    session.run("pytest", "--quiet", WORKERS, *session.posargs)


@nox.session(default=False, python="3.11", reuse_venv=False)
def lowest(session: nox.Session) -> None:
    """pytest with the lowest versions that pyproject.toml allows."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    declared = [
        *project["dependencies"],
        *(each for extra in project["optional-dependencies"].values() for each in extra),
    ]
    floors = [each.replace(">=", "==") for each in declared if not each.startswith("ocppj")]
    session.install("--quiet", "--editable", EVERYTHING, "--group=test", *floors)
    _install_node_peer(session)
    session.run("pytest", "--quiet", WORKERS, *session.posargs)


@nox.session(default=False, venv_backend="none")
def pin(session: nox.Session) -> None:
    """Write constraints.txt anew, with the latest versions."""
    session.run(
        *(sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--all-extras", "--upgrade"),
        *("--group=dev", "--group=docs"),
        *("--universal", "--python-version=3.11", "--no-header", "--no-annotate", "--quiet", "-o", "constraints.txt"),
    )


def _install_checkout(session: nox.Session) -> None:
    session.install(*PINNED, "--editable", EVERYTHING, "--group=test")


def _install_node_peer(session: nox.Session) -> None:
    if shutil.which("npm") is None:
        session.warn("Node is not installed, so whatever needs ocpp-rpc is skipped.")
    else:
        session.run("npm", "install", "--no-package-lock", "--ignore-scripts", "--silent", external=True)


def _generate(session: nox.Session, *options: str) -> None:
    _install_checkout(session)
    found = session.run("python", "-c", "import ocpp; print(ocpp.__path__[0])", silent=True, log=False)
    session.run("ocppj", "generate", "--schemas", str(found).strip(), *options)


def _install_as_the_readme_says(session: nox.Session, environment: Path) -> None:
    """With plain pip, which is stricter about URLs than uv."""
    session.run("uv", "venv", "--quiet", "--seed", "--python", sys.executable, environment, external=True)
    scripts = environment / ("Scripts" if os.name == "nt" else "bin")
    requirements = re.findall(r'pip install "([^"]+)"', (ROOT / "README.md").read_text("utf-8"))
    if not any("git+" in each for each in requirements):
        session.error("the README has no line that installs from git")
    for requirement in requirements:
        if "git+" not in requirement or (ROOT / ".git").exists():
            requirement = requirement.replace("/path/to/ocppj", ROOT.as_uri().removeprefix("file://"))
            session.run(scripts / "pip", "install", *PINNED, requirement, external=True)
            session.run(scripts / "ocppj", "demo", external=True, silent=True)
            session.run(scripts / "pip", "uninstall", "--quiet", "--yes", "ocppj", external=True)


def _use_as_installed(session: nox.Session, source: str) -> None:
    """What a user does, in the current folder and in a new environment."""
    scripts = Path("env", "Scripts" if os.name == "nt" else "bin").absolute()

    def run(program: str, *arguments: str | Path, status: int = 0) -> str:
        return str(session.run(scripts / program, *arguments, external=True, silent=True, success_codes=[status]))

    def install(*requirements: str) -> None:
        session.run("uv", "pip", "install", "--python=env", *PINNED, *requirements, external=True)

    session.run("uv", "venv", "--quiet", "--python", sys.executable, "env", external=True)
    for name in ("base_install.py", "mistakes.py"):
        shutil.copy(ROOT / "tests" / "programs" / name, name)
    install(f"ocppj @ {source}")
    run("python", "base_install.py")
    if "pip install" not in run("ocppj", "demo", status=2):
        session.error("without the extra `cli`, ocppj does not say how to install it")

    install(f"ocppj[codegen] @ {source}", "pyright[nodejs]")
    run("ocppj", "demo")
    run("ocppj", "generate", "--output", "bindings")
    if differences := _differences(Path("bindings"), ROOT / "generated" / "ocppj"):
        session.error(f"generated other bytes than are checked out (is everything committed?): {differences[:5]}")
    run("ocppj", "stubs", "--version=2.0.1", "--role=csms", "--output=handlers.py")
    programs = ("base_install.py", "handlers.py", "mistakes.py")
    run("mypy", "--strict", *programs)
    run("pyright", "--pythonpath", scripts / "python", *programs)

    shutil.copytree(ROOT / "examples" / "own-bindings", "project", ignore=shutil.ignore_patterns("bindings"))
    with session.chdir(Path("project", "src")):  # any folder of the project will do
        run("ocppj", "generate")
        run("ocppj", "generate", "--check")
        run("ocppj", "stubs", "--output=myapp/handlers.py")
        if "blink: Accepted" not in run("python", "-m", "myapp"):
            session.error("the example project did not run to its end")
    with session.chdir("project"):
        run("mypy")
        run("pyright", "--pythonpath", scripts / "python", "src/myapp/__main__.py", "src/myapp/handlers.py")


def _differences(one: Path, other: Path) -> list[str]:
    paths = sorted({str(path.relative_to(root)) for root in (one, other) for path in root.rglob("*.py")})
    _, different, missing = filecmp.cmpfiles(one, other, paths, shallow=False)
    return [*different, *missing]
