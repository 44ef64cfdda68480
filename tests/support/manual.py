"""The README and the manual, for tests that run what they say."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs" / "examples"


PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


def sections(page):
    """The Python blocks under each heading of a page."""
    found = {}
    heading = ""
    for match in re.finditer(r"^```(\w*)\n(.*?)^```|^#+ ([^\n]*)", PAGES[page], re.S | re.M):
        language, code, new_heading = match.groups()
        heading = new_heading or heading
        if language == "python":
            found.setdefault(heading, []).append(code)
    return found


def blocks_under(page, heading, language="python"):
    """The blocks between that heading and the next."""
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", PAGES[page], re.S | re.M)
    return re.findall(rf"```{language}\n(.*?)```", section[1], re.S)


DEPLOYMENT = PAGES["docs/deployment.md"]
GUNICORN_LIMIT = re.search(r"--limit-request-field_size \d+", DEPLOYMENT)[0].split()
NGINX_SETTINGS = re.search(r"```nginx\n(.*?)```", DEPLOYMENT, re.S)[1]
