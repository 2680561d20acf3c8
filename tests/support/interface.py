"""The public interface as plain data. tests/released holds this for the released version."""

import argparse
import importlib
import inspect

MODULES = ("conewton", "conewton.cli", "conewton.cvxpy", "conewton.experiments")


def names(modules=MODULES):
    """Each public name, with its parameters if it is a function of ours or a class."""
    found = {}
    for module in map(importlib.import_module, modules):
        for name in getattr(module, "__all__", None) or _public(module):
            if not inspect.ismodule(item := getattr(module, name)):
                found |= _described(f"{module.__name__}.{name}", item)
    # Users reach this class through `Problem.sensitivity`.
    package = importlib.import_module("conewton")
    problem = package.Problem(package.Quadratic([[1.0]], [0.0]))
    return found | _described("Sensitivity", type(problem.sensitivity(problem.solve())))


def _public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


def _described(name, item):
    if not inspect.isclass(item):
        return {name: _parameters(item)}
    found = {name: _parameters(item.__init__) if name != "Sensitivity" else None}
    for base in (base for base in item.__mro__ if base.__module__.startswith("conewton")):
        members = [*vars(base), *vars(base).get("__annotations__", ())]
        for member in (member for member in members if member[0] != "_" or member == "__call__"):
            found[f"{name}.{member}"] = _parameters(getattr(item, member, None))
    return dict(sorted(found.items()))


def _parameters(function):
    """As Python writes them, except that each keyword-only one starts with a colon."""
    if not inspect.isfunction(function) or not function.__module__.startswith("conewton"):
        return None
    return [
        ":" * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in inspect.signature(function).parameters.values()
    ]


def flags(parser, command="conewton"):
    """Each flag and argument of each command: how many values it takes, and its choices."""
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.metavar]:
            found[f"{command} {flag}"] = [action.nargs, action.required, list(action.choices or ())]
    return found
