import re

from tests.support.paths import ROOT


def test_every_link_between_the_docs_leads_to_a_file_and_a_heading():
    for page in (ROOT / "README.md", ROOT / "examples/README.md", *ROOT.glob("docs/**/*.md")):
        for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if heading:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (
                    page.name
                )
