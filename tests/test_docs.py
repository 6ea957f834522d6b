"""The manual: its code runs, its links lead somewhere, and its example runs once installed."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import dolfinx_sketchmor
from dolfinx_sketchmor import embeddings, plotting

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
# These promise to run under MPI and with complex scalars too.
EVERYWHERE = {"README.md", "tutorial.md", "time.md", "nonlinear.md"}


def program(page):
    """The Python blocks of a page, each on the lines that it has there."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in PYTHON_BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name in EVERYWHERE else pytest.mark.once)
        for page in PAGES
        if program(page)
    ],
)
def test_code_blocks_run(page, shared_tmp_path, monkeypatch):
    monkeypatch.chdir(shared_tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    exec(compile(program(page), page, "exec"), {"__name__": "__main__"})


@pytest.mark.once
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors


@pytest.mark.once
@pytest.mark.parametrize("module", [dolfinx_sketchmor, embeddings, plotting])
def test_api_reference_names_everything_public(module):
    reference = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    assert set(module.__all__) <= reference
    if module is dolfinx_sketchmor:
        for item in (getattr(module, name) for name in module.__all__):
            members = vars(item) if isinstance(item, type) else ()
            assert {name for name in members if not name.startswith("_")} <= reference, item


@pytest.mark.once
def test_readme_example_runs_from_a_wheel_and_git_installs_the_same(tmp_path, run_python):
    source, target, from_git = tmp_path / "source", tmp_path / "installed", tmp_path / "from_git"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "dolfinx_sketchmor", source / "dolfinx_sketchmor", ignore=skipped)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Test"]):
        subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
    run_python(["-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source])
    install = ["-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation"]
    run_python([*install, "--no-compile", "--target", target, *tmp_path.glob("*.whl")])
    run_python([*install, "--no-compile", "--target", from_git, f"git+{source.as_uri()}"])

    def files(folder):
        paths = (path for path in folder.glob("dolfinx_sketchmor/**/*") if path.is_file())
        return {path.relative_to(folder): path.read_bytes() for path in paths}

    assert files(from_git) == files(target)
    check = f"import dolfinx_sketchmor as s; assert s.__file__.startswith({str(target)!r})\n"
    printed = run_python(check + program(README), env={"PYTHONPATH": target}, cwd=tmp_path)
    size, _, error = map(float, printed.split())
    assert size < 20 and error < 1e-6
