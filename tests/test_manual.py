"""What the README and the manual tell a reader to type works as it is written."""

import re
import subprocess
import sys

import pytest

import voltvar
from support.needs import REPOSITORY
from voltvar_sim.example import write_example

PAGES = [*REPOSITORY.glob("*.md"), *(REPOSITORY / "docs").glob("*.md")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (REPOSITORY / page).read_text(), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_example(tmp_path / "example")
    exec("\n".join(blocks("docs/python.md", "python")), {})
    assert (tmp_path / "day.json").exists() and (tmp_path / "allocation.html").exists()


def test_importing_the_package_brings_no_numerics():
    code = "import sys, voltvar; print(*{'numpy', 'pydantic', 'opendssdirect'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("name", [name for name in voltvar.__all__ if name.islower()])
def test_each_function_documents_its_arguments_its_result_and_its_errors(name):
    function = getattr(voltvar, name)
    arguments, _, rest = function.__doc__.partition("Args:")[2].partition("Returns:")
    assert "Raises:" in rest and f"`{name}`" in (REPOSITORY / "docs" / "python.md").read_text()
    assert set(function.__annotations__) - {"return"} <= set(re.findall(r"\w+", arguments))


def test_every_link_leads_somewhere_and_the_index_has_every_page():
    broken = []
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append(f"{page.name}: {target}")
    index = (REPOSITORY / "docs" / "README.md").read_text()
    unlisted = [page.name for page in (REPOSITORY / "docs").glob("*.md") if f"({page.name})" not in index]
    assert (broken, unlisted) == ([], ["README.md"])
