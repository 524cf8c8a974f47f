"""The command line. Each command has a file, and is added to `main` here."""

from qframe.cli.grid import grid
from qframe.cli.group import main
from qframe.cli.implied import implied
from qframe.cli.plugins import plugins
from qframe.cli.price import price
from qframe.cli.study import study

main.add_command(price)
main.add_command(implied)
main.add_command(grid)
main.add_command(study)
main.add_command(plugins)

__all__ = ["main"]
