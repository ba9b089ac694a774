"""The conformance page cites real tests, and leaves no rule without a test or a reason."""

import ast
import re
from functools import cache

from tests.support.process import ROOT

PAGE = (ROOT / "docs" / "conformance.md").read_text()


@cache
def defined_in(path):
    file = ROOT / path
    nodes = ast.parse(file.read_text()).body if file.is_file() else ()
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}


def test_each_cited_test_exists():
    cited = re.findall(r"`(tests/[\w/]+\.py)::(test_\w+)`", PAGE)
    assert len(cited) == PAGE.count("::") > 0, "cite a test as `tests/path.py::test_name`"
    assert [f"{path}::{name}" for path, name in cited if name not in defined_in(path)] == []


def test_each_rule_has_a_test_or_a_reason():
    rows = re.findall(r"^\| (-?\d[^|]*) \|.*\| ([^|]*) \|$", PAGE, re.MULTILINE)
    held = re.compile(r"::|\*\*(Differs|Operator|N/A)\*\*")
    assert rows
    assert [section for section, answer in rows if not held.search(answer)] == []
