"""Takes a trade or an expectation to a method, and chooses the default."""

from qframe.solving.request import Method, Request
from qframe.solving.routes import formulate, solve, value

__all__ = ["Method", "Request", "formulate", "solve", "value"]
