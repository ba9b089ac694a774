"""Printing for people. Text from outside is never taken for markup or for a terminal's escapes."""

from rich.console import Console
from rich.text import Text

_STYLES = {"ok": "green", "passed": "green", "fail": "bold red", "failed": "bold red"}


def say(*parts: str | tuple[str, str]) -> None:
    """Each part is text, or text and its style."""
    line = Text()
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        line.append("".join(c if c.isprintable() else "?" for c in text), style)
    Console(soft_wrap=True).print(line)


def mark(result: str, width: int) -> tuple[str, str]:
    return f"  {result:{width}} ", _STYLES.get(result, "yellow")
