"""Studies that show a method converging as it claims. Each gives a table and a plot."""

from qframe.studies.convergence_study import convergence
from qframe.studies.estimator_study import estimators
from qframe.studies.grid_study import grid, plot_grid
from qframe.studies.reproduction import paper
from qframe.studies.study import Study
from qframe.studies.vector_convergence import vector_grids

__all__ = ["Study", "convergence", "estimators", "grid", "paper", "plot_grid", "vector_grids"]
