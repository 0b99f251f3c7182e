"""Rewrites the generated parts of the docs, each between `<!-- name -->` and `<!-- end -->`."""

import re
from pathlib import Path

from perishgym.system.storage import write_text

ROOT = Path(__file__).parent.parent


def write_section(page, name, text):
    path, pattern = ROOT / "docs" / page, rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
    updated, count = re.subn(pattern, lambda found: f"{found[1]}{text}{found[2]}", path.read_text())
    assert count == 1, f"{page} has no section {name}"
    write_text(path, updated)
