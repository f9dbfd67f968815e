"""Keep users' text from running as a formula when a spreadsheet opens our CSV."""

import re

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")


def text_cell(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could see a formula begin."""
    return _FORMULA.sub("'", text)
