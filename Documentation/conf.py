# SPDX-License-Identifier: GPL-2.0
"""The settings of Sphinx, for "make htmldocs" and "make mandocs"."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))

project = "rnvmet"
extensions = ["sources"]
exclude_patterns = ["output"]
highlight_language = "none"
nitpicky = True
# It would turn the two hyphens of an option into a dash.
smartquotes = False

html_show_copyright = False
html_theme_options = {"page_width": "72em", "body_max_width": "none"}

man_pages = [("rnvmetctl", "rnvmetctl", "configure and watch the NVMe over Fabrics target", "", 8)]
