"""The manual builds, is true to the code, and its first tutorial works. tests/pipeline/test_dvc.py runs the second."""

import ast
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import links
import pandas as pd
import pytest
from pages import Page

from kmhe.connect.outbox import STALE
from kmhe.live.planning import STATUS_OF_MARK
from kmhe.report.flags import MEANINGS
from manual import DOCS, reference
from manual.tutorials import Reader, read_page

ROOT = Path(__file__).parents[1]


def test_the_tutorial_leads_from_an_export_to_estimates_on_a_tag(tmp_path):
    links.need(links.MOSQUITTO and shutil.which("mosquitto_sub"), "Install mosquitto and mosquitto-clients.")
    with Reader(tmp_path) as reader:
        reader.follow(read_page("tutorials/export-to-tag.md").replace("18830", str(links.free_port())))
        links.wait_until(lambda: reader.output.count("soft/X_S_2 {") >= 48, explain=lambda: reader.output)
        published = pd.DataFrame(map(json.loads, re.findall(r"soft/X_S_2 (\{.*\})\n", reader.output)[:48]))
        reader.follow(read_page("how-to/use-from-python.md"))

    assert [verdict for verdict, *_ in Page(tmp_path / "report.html").summary().values()] == ["Estimated well"] * 2
    from_the_file = pd.read_csv(tmp_path / "estimates.csv")[:48]
    assert list(pd.to_datetime(published["time"])) == list(pd.to_datetime(from_the_file["time"]))
    assert list(published["value"]) == pytest.approx(list(from_the_file["X_S_2"]), rel=1e-7)


def test_a_page_that_shows_other_output_or_a_failing_command_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("manual.tutorials._PATIENCE", 0)
    with Reader(tmp_path) as reader:
        reader.follow("```sh\necho RMSE 0.52 of NH4\n```\n```text\nRMSE  1.5 … NH4\n```")
        with pytest.raises(RuntimeError, match="The page shows 'ARMSE 0.52'"):
            reader.follow("```text\nARMSE 0.52\n```")
        with pytest.raises(RuntimeError, match="`false` failed"):
            reader.follow("```sh\nfalse\n```")


def test_the_site_builds_strictly_and_loads_nothing_from_the_network(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for page in tmp_path.rglob("*.html"):
        text = page.read_text(encoding="utf-8")
        assert not re.findall(r"<(?:script|link|img|iframe)\b[^>]*(?:src|href)=\"(?:https?:)?//[^>]*", text), page
        assert "```" not in text and not re.findall(r"<m[io]>\\\w+", text), page  # a block or a symbol left as typed
    assert "<math" in (tmp_path / "method/estimator.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", reference.pages())
def test_the_reference_is_that_of_the_code(path):
    assert (DOCS / path).read_text(encoding="utf-8") == reference.pages()[path], "Run: python -m manual.reference"


def first_cells(page):
    """What stands as code in the first column of the page's tables."""
    return [code for cell in re.findall(r"^\| (.*?) \|", read_page(page), re.M) for code in re.findall("`(.*?)`", cell)]


def test_each_status_word_has_a_remedy():
    listed = {code.partition(":")[0] for code in first_cells("how-to/status.md")}
    assert listed == {*MEANINGS, *STATUS_OF_MARK, STALE, "new-model", "offline"} - {"ok"}


def test_each_error_that_is_explained_is_one_of_the_code():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "src").rglob("*.py")]
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quotes = re.findall(r'^\| "(.*?)" \|', read_page("how-to/errors.md"), re.M)
    assert len(quotes) > 20
    assert [part for quote in quotes for part in quote.split("…") if part.strip() not in texts] == []


def test_only_the_page_on_formats_names_a_release():
    pages = [ROOT / "README.md", *DOCS.rglob("*.md")]
    naming = [page.name for page in pages if re.search(r"(?<![\d.])0\.\d\.\d\b", page.read_text(encoding="utf-8"))]
    assert naming == ["formats.md"]


def test_the_readme_and_the_code_name_only_pages_that_exist():
    files = [ROOT / "README.md", ROOT / "params.yaml"]
    for folder in ("src", "benchmarks", "flows"):
        files += [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".yaml", ".md")]
    for file in files:
        for name, anchor in re.findall(r"docs/([\w/-]+\.\w+)#?([\w-]*)", file.read_text(encoding="utf-8")):
            assert (DOCS / name).exists(), (file, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", read_page(name), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
