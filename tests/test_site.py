"""The sources that `scripts/docs` generates for Sphinx. CI runs the build itself."""

import pytest

import slq_fenicsx as slq
from docs.builder.demos import demo_pages
from docs.builder.docstrings import to_restructured_text, without_inferred_types
from docs.builder.pages import ManualError, manual_pages
from docs.builder.recording import record_demo
from docs.builder.reference import reference_pages
from support import ROOT

README = "# Project\n\n## Manual\n\n| page | content |\n| --- | --- |\n| [One](docs/one.md) | |\n"


@pytest.fixture
def root(tmp_path):
    """A repository with one page and one demo."""
    (tmp_path / "docs").mkdir()
    (tmp_path / "demos").mkdir()
    (tmp_path / "README.md").write_text(README)
    (tmp_path / "docs/one.md").write_text("# One\n")
    (tmp_path / "demos/dot.py").write_text(
        '"""A dot.\n\npython demos/dot.py\n"""\n'
        "from PIL import Image\n"
        "Image.new('RGB', (1, 1)).save('black.png')\n"
        "print(6 * 7)\n"
    )
    return tmp_path


def test_every_page_of_the_manual_is_in_the_navigation():
    front_page = manual_pages(ROOT)["index.md"]
    assert [page for page in ROOT.glob("docs/*.md") if f"<{page.stem}>" not in front_page] == []


def test_a_new_page_needs_one_row_in_the_readme(root):
    (root / "docs/two.md").write_text("# Two\n")
    with pytest.raises(ManualError, match=r"docs/two\.md: not in the navigation"):
        manual_pages(root)
    (root / "README.md").write_text(README + "| [Two](docs/two.md) | |\n")
    assert ":caption: Manual\n\nOne <one>\nTwo <two>\n" in manual_pages(root)["index.md"]


def test_links_lead_into_the_site_and_code_stays_as_it_is(root):
    code = "`f[0](x)` [e](https://example.org/a.md) [f](#one)\n```python\ng[1](y)\n```\n"
    (root / "case.toml").write_text("steps = 3\n")
    links = "[a](../README.md#manual) [`b`](../demos/dot.py) [c](../demos) [d](../case.toml)\n"
    (root / "docs/one.md").write_text(links + code)
    pages = manual_pages(root)
    assert pages["one.md"] == (
        "[a](/index.md#manual) [`b`](/demos/dot.md) [c](/demos/index.md) [d](/files/case.toml.md)\n"
        + code
    )
    assert "steps = 3" in pages["files/case.toml.md"]


def test_a_broken_link_is_an_error(root):
    (root / "docs/one.md").write_text("[a](gone.md)")
    with pytest.raises(ManualError, match=r"docs/one\.md: gone\.md"):
        manual_pages(root)


def test_a_demo_shows_its_source_and_once_recorded_its_results(root):
    assert "print(6 * 7)" in demo_pages(root)["demos/dot.md"]
    record_demo(root / "demos/dot.py", root / "docs/demos/dot")
    page = demo_pages(root)["demos/dot.md"]
    assert "$ python demos/dot.py\n42\n" in page
    assert "(/docs/demos/dot/black.png)" in page


def test_every_public_name_has_a_page():
    pages = reference_pages()
    titles = {text.partition("\n")[0] for text in pages.values()}
    assert set(slq.__all__) - titles == {"__version__"}
    assert "sample_batches" in pages["reference/classes/Solution.rst"]


def test_formulas_and_colons_in_docstrings_survive():
    lines = ["For |x| < 1,", "", "    y = |x|", "", "Returns:", "    The value: a number."]
    assert without_inferred_types(to_restructured_text(lines), "function") == [
        r"For \|x\| < 1,",
        "",
        ".. code-block:: text",
        "",
        "    y = |x|",
        "",
        "Returns:",
        "    : The value: a number.",
    ]
