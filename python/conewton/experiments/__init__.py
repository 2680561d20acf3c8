"""The experiments of Armijo, Bello-Cruz and Haeser, as `conewton experiment NAME` runs them."""

import argparse

from . import _circular, _landscape, _lowrank

__all__ = ["add_parsers"]


def add_parsers(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add a parser for each experiment. Its `run` takes the arguments and returns an exit code."""
    for name, module in ("circular", _circular), ("landscape", _landscape), ("lowrank", _lowrank):
        parser = subparsers.add_parser(name, help=module.HELP, description=module.__doc__)
        module.add_arguments(parser)
        parser.set_defaults(run=module.run)
