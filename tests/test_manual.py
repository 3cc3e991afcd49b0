"""The manual's code is run by CI against the installed wheel; these check the rest."""

import pytest

import stanvi
from tools import api_page, run_manual


def test_the_api_page_is_current_and_has_every_public_name():
    assert api_page.PAGE.read_text("utf-8") == api_page.page(), "run python tools/api_page.py"
    assert {name for names in api_page.SECTIONS.values() for name in names} == {*stanvi.__all__} - {
        "examples"
    }


@pytest.mark.parametrize(
    "page",
    [
        "```python\nimport absent\n```",
        "```sh\nexit 1\n```",
        "```python\nprint('good', 1)\n```\n```text\npoor 2\n```",
        "```\nx\n```",
    ],
)
def test_a_page_whose_code_fails_or_prints_something_else_is_caught(page, tmp_path):
    (tmp_path / "page.md").write_text(page)
    with pytest.raises(SystemExit):
        run_manual.run_page(tmp_path / "page.md", tmp_path)
