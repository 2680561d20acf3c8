"""A semi-smooth Newton solver for nonlinear conic programs: min f(x) subject to g(x) in K."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._applications.completion import complete as complete
from ._applications.correlation import nearest_correlation as nearest_correlation
from ._bridges.differentiable import differentiable as differentiable
from ._bridges.scipy_method import scipy_method as scipy_method
from ._core import ProjectionError as ProjectionError
from ._core import SingularError as SingularError
from ._core import __version__ as __version__
from ._derivatives.checker import check_derivatives as check_derivatives
from ._files import read as read
from ._solving.batch import Batch as Batch
from ._solving.many import solve_many as solve_many
from ._solving.problem import Problem as Problem
from ._solving.problem import minimize as minimize
from ._solving.result import Conflict as Conflict
from ._solving.result import Iteration as Iteration
from ._solving.result import Result as Result
from ._solving.result import Status as Status
from ._solving.result import Timings as Timings
from ._statement.cones import PSD as PSD
from ._statement.cones import Circular as Circular
from ._statement.cones import Cone as Cone
from ._statement.cones import DualExponential as DualExponential
from ._statement.cones import DualPower as DualPower
from ._statement.cones import Exponential as Exponential
from ._statement.cones import Free as Free
from ._statement.cones import Image as Image
from ._statement.cones import Nonnegative as Nonnegative
from ._statement.cones import Power as Power
from ._statement.cones import Product as Product
from ._statement.cones import SecondOrder as SecondOrder
from ._statement.cones import Zero as Zero
from ._statement.shaped_cones import HermitianPSD as HermitianPSD
from ._statement.shaped_cones import Repeated as Repeated
from ._statement.terms import Affine as Affine
from ._statement.terms import Constraint as Constraint
from ._statement.terms import LeastSquares as LeastSquares
from ._statement.terms import Linear as Linear
from ._statement.terms import Quadratic as Quadratic
from ._statement.triangle import smat as smat
from ._statement.triangle import svec as svec
from ._statement.unknowns import Hermitian as Hermitian
from ._statement.unknowns import Symmetric as Symmetric
from ._statement.unknowns import flatten as flatten


def __getattr__(name: str) -> _ModuleType:
    # The bridges import packages that are optional and slow to load.
    if name in ("casadi", "cvxpy", "torch"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
