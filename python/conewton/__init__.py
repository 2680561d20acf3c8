"""A semi-smooth Newton solver for nonlinear conic programs: min f(x) subject to g(x) in K."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._checker import check_derivatives as check_derivatives
from ._completion import complete as complete
from ._cones import PSD as PSD
from ._cones import Circular as Circular
from ._cones import Cone as Cone
from ._cones import Free as Free
from ._cones import Image as Image
from ._cones import Nonnegative as Nonnegative
from ._cones import Product as Product
from ._cones import SecondOrder as SecondOrder
from ._cones import Zero as Zero
from ._core import ProjectionError as ProjectionError
from ._core import SingularError as SingularError
from ._core import __version__ as __version__
from ._correlation import nearest_correlation as nearest_correlation
from ._differentiable import differentiable as differentiable
from ._many import solve_many as solve_many
from ._model import Affine as Affine
from ._model import Constraint as Constraint
from ._model import Linear as Linear
from ._model import Quadratic as Quadratic
from ._problem import Problem as Problem
from ._problem import minimize as minimize
from ._readers import read as read
from ._result import Iteration as Iteration
from ._result import Result as Result
from ._result import Status as Status
from ._scipy_method import scipy_method as scipy_method
from ._triangle import smat as smat
from ._triangle import svec as svec


def __getattr__(name: str) -> _ModuleType:
    # The bridge imports CVXPY, which is optional and slow to load.
    if name == "cvxpy":
        return _importlib.import_module(".cvxpy", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
