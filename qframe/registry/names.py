"""How names are spelt and compared."""

import re

_SEPARATORS = re.compile(r"[\s_./\u2010-\u2015\u200b\ufeff-]+")

# Other spellings of built-in names, by their keys.
ALIASES = {
    "payoff": {"c": "call", "p": "put", "binarycall": "digital_call", "binaryput": "digital_put"},
    "model": {"bs": "black_scholes", "bsm": "black_scholes", "blackscholesmerton": "black_scholes"},
    "method": {"mc": "monte_carlo", "qmc": "quasi_monte_carlo"},
    "product": {"vanilla": "european"},
}


def name_key(name: str) -> str:
    """What is left of a name without letter case, spaces, hyphens and underscores."""
    return _SEPARATORS.sub("", name).casefold()


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()
