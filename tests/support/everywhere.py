"""The code that docs/everywhere.md prints."""

import re

from .manual import PAGES, blocks_under

PAGE = "docs/everywhere.md"
(FLASK_RECIPE,) = blocks_under(PAGE, "Flask")
(DJANGO_RECIPE,) = blocks_under(PAGE, "Django")
DISABLE_IN_BULK = dict(re.findall(r"^\| (.*) \| `(.*users\.update.*)` \|$", PAGES[PAGE], re.M))
