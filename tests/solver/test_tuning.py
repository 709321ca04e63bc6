import ast
import inspect
from collections import Counter

from roba_colmap.solver import tuning


def test_no_constant_overrides_an_earlier_one():
    statements = ast.parse(inspect.getsource(tuning)).body
    counts = Counter(each.targets[0].id for each in statements if isinstance(each, ast.Assign))
    assert [name for name, count in counts.items() if count > 1] == []
