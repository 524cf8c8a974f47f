"""Conformance checks for the classes of a plugin.

```text
@pytest.mark.parametrize("check", qframe.testing.checks(MyLaw(2.0), MyPayoff(100)), ids=str)
def test_my_classes_conform(check):
    check()
```
"""

from qframe.testing.suite import checks

__all__ = ["checks"]
