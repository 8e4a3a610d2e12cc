"""The examples of the docs and docstrings run, and their links lead somewhere."""

import doctest
import inspect
import re
import sys
import tomllib
import types

import pytest

import m22_flwr
from m22_flwr.experiment.study.plan import read_study
from tests.docs.blocks import PAGES, ROOT, blocks, name_of, written_in


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_each_block_is_in_a_language_that_a_test_reads(page):
    """`text` is a formula or a log line, and tests/codecs decodes the `hex`."""
    assert {language for language, _ in blocks(page)} <= {"python", "sh", "toml", "text", "hex"}


@pytest.mark.parametrize("text", [text for page in PAGES for text in written_in("toml", page)])
def test_toml_is_a_study_or_what_each_example_has(text, tmp_path):
    settings = tomllib.loads(text)
    if "curve" in settings:
        (tmp_path / "study.toml").write_text(text)
        assert len(read_study(tmp_path / "study.toml", {}).curves) == len(settings["curve"])
        return
    for path in ROOT.glob("examples/*/pyproject.toml"):
        assert settings == {"tool": {"uv": tomllib.loads(path.read_text())["tool"]["uv"]}}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_files_that_a_page_names_exist(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text(encoding="utf-8")):
        assert (ROOT / name).exists() or (ROOT / "m22_flwr" / name).exists(), name


@pytest.mark.parametrize("page", [p for p in PAGES if written_in("python", p)], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    module = types.ModuleType(f"docs_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    for example in written_in("python", page):
        exec(compile(example, str(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", [name for name in m22_flwr.__all__ if name != "__version__"])
def test_each_public_name_explains_its_arguments_and_has_an_example_that_runs(name):
    thing = getattr(m22_flwr, name)
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    arguments = () if is_error else inspect.signature(thing).parameters
    assert [each for each in arguments if not re.search(rf"\b{each}(:|`)", thing.__doc__)] == []
    # Under any other title, the site would show the example as a quotation.
    assert "Examples:" in thing.__doc__
    names = vars(inspect.getmodule(thing)).copy()
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted
    assert not failed


def test_the_reference_has_each_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: m22_flwr\.(\w+)", page, re.M)
    assert sorted([*listed, "__version__"]) == sorted(m22_flwr.__all__)
