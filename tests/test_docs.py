import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, {})
    assert [
        link for link in re.findall(r"\]\(([^):]+)\)", text) if not (page.parent / link).exists()
    ] == []
    for name in re.findall(r"experiment=([a-z_0-9]+)", text):
        assert name == "wide" or (ROOT / "conf" / "experiment" / f"{name}.yaml").exists()
