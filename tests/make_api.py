"""Print the public interface of a release, which test_released_api.py holds every later one to.

    python tests/make_api.py CHECKOUT > tests/fixtures/release-N/api.txt

Run it once, on a checkout of the release. Under each `module`, the lines are:

    name                        it exists
    name = 3                    it has this value
    name(a, b=1, c=...)         it takes these arguments; `...` is a default that is no simple literal
    name -> module.other        it is another name for that entry
    name(a) < module.Base       a class, with the members of that entry and those indented below

Under each `command` are its arguments, with what argparse knows of them.
"""

import ast
import inspect
import logging
import sys
from importlib import import_module
from pathlib import Path
from typing import TypeVar

OPERATORS = ("__call__", "__enter__", "__getitem__", "__iter__", "__len__")


def is_simple(value):
    if type(value) is tuple:
        return all(map(is_simple, value))
    return type(value) in (type(None), bool, int, float, str, bytes) and repr(value) not in (
        "inf",
        "-inf",
        "nan",
    )


def is_ours(value):
    return str(getattr(value, "__module__", "")).partition(".")[0] == "scd_dl"


def signature(owner, name):
    """The arguments that a caller gives, so without `self`."""
    found = inspect.signature(getattr(owner, name))
    if inspect.isclass(owner) and inspect.isfunction(getattr(owner, name)):
        unbound = not isinstance(inspect.getattr_static(owner, name), staticmethod)
        return found.replace(parameters=list(found.parameters.values())[unbound:])
    return found


def arguments(owner, name):
    def plain(p):
        kept = p.default is p.empty or is_simple(p.default)
        return p.replace(annotation=p.empty, default=p.default if kept else ...)

    return str(inspect.Signature(map(plain, signature(owner, name).parameters.values()))).replace(
        "=Ellipsis", "=..."
    )


def describe(owner, name):
    value = getattr(owner, name)
    if inspect.isroutine(value) and callable(value) and is_ours(value):
        return name + arguments(owner, name)
    pinned = is_simple(value) and len(repr(value)) <= 60 and "VERSION" not in name
    return f"{name} = {value!r}" if pinned else name


def members(cls):
    """A line for each public member that this package gives a class. Fields' defaults are left out."""
    fields = getattr(cls, "__dataclass_fields__", {})
    names = {name for base in filter(is_ours, cls.__mro__) for name in vars(base)} | set(fields)
    return {
        name: name if name in fields else describe(cls, name)
        for name in sorted(names)
        if name[0] != "_" or name in OPERATORS
    }


def describe_class(module, name, homes):
    cls, inherited = getattr(module, name), {}
    built_here = any({"__init__", "__new__"} & set(vars(base)) for base in filter(is_ours, cls.__mro__))
    line = name + (arguments(module, name) if built_here else "")
    if base := next((base for base in cls.__mro__[1:] if id(base) in homes), None):
        line, inherited = f"{line} < {homes[id(base)]}", members(base)
    return [line, *(f"  {text}" for key, text in members(cls).items() if inherited.get(key) != text)]


def public_names(module):
    """What a module defines or assigns, and what it lists in `__all__`."""
    names, nodes = set(getattr(module, "__all__", ())), ast.parse(Path(module.__file__).read_text()).body
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.Tuple | ast.If | ast.Try):
            nodes += ast.iter_child_nodes(node)
    names = {name for name in names if name[0] != "_" and hasattr(module, name)}
    return sorted(name for name in names if not isinstance(getattr(module, name), logging.Logger | TypeVar))


def commands():
    """The arguments of each command, by name. A positional one goes by its place."""
    parser = import_module("scd_dl.cli.parser").make_parser()
    [subparsers] = [action.choices for action in parser._actions if action.dest == "command"]
    found = {}
    for command, sub in {"scd-dl": parser, **subparsers}.items():
        found[command], places = {}, iter(range(1, 100))
        for action in sub._actions:
            facts = {
                "required": action.required or None,
                "nargs": action.nargs,
                "type": getattr(action.type, "__name__", None),
                "choices": action.choices and list(action.choices),
                "default": action.default if is_simple(action.default) else None,
            }
            for flag in action.option_strings or [f"#{next(places)}"]:
                if action.dest != "help":
                    found[command][flag] = {key: fact for key, fact in facts.items() if fact is not None}
    return found


def snapshot(checkout):
    paths = [path.relative_to(checkout).with_suffix("") for path in checkout.glob("scd_dl/**/*.py")]
    names = sorted(".".join(path.parts).removesuffix(".__init__") for path in paths)
    modules = {module: public_names(module) for module in (import_module(n) for n in names if "._" not in n)}
    assert all(Path(module.__file__).is_relative_to(checkout) for module in modules)
    homes = {
        id(value): f"{module.__name__}.{name}"
        for module, names in modules.items()
        for name in names
        if getattr(value := getattr(module, name), "__module__", None) == module.__name__
        and getattr(value, "__name__", None) == name
    }
    for module, names in modules.items():
        yield f"module {module.__name__}"
        for name in names:
            value, here = getattr(module, name), f"{module.__name__}.{name}"
            if homes.get(id(value), here) != here:
                yield f"  {name} -> {homes[id(value)]}"
            elif inspect.isclass(value) and is_ours(value):
                yield from (f"  {line}" for line in describe_class(module, name, homes))
            else:
                yield f"  {describe(module, name)}"
    for command, flags in commands().items():
        yield f"command {command}"
        yield from (f"  {flag} {facts}" for flag, facts in flags.items())


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    sys.path.insert(0, str(checkout))
    print(*snapshot(checkout), sep="\n")
