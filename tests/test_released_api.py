"""Programs of a release must keep working. make_api.py explains the snapshots, which never change."""

import ast
import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest
from lightning.pytorch import Callback
from make_api import commands, signature

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
by_release = pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("fixtures/release-*/api.txt")), ids=lambda p: p.parent.name
)
# No page showed these names, and the earlier default of `unseen` leaked.
CHANGED = re.compile(r"describe_cohort|RhythmNamer|refuse_seen|default of unseen|--unseen: was")
LINE = re.compile(r"(?P<name>\w+)(?: = (?P<value>.*)|(?P<args>\(.*\))?(?: (?P<link><|->) (?P<to>[\w.]+))?)")


def read(path, kind):
    """Return {module or command: {line: the lines indented under it}}."""
    sections = {}
    for line in path.read_text().splitlines():
        if not line.startswith(" "):
            section = sections[line] = {}
        elif not line.startswith("    "):
            below = section[line.strip()] = []
        else:
            below.append(line.strip())
    return {key.split()[1]: section for key, section in sections.items() if key.startswith(kind)}


def broken_calls(old, new):
    """Try the shortest call, and the longest both by position and by keyword."""
    given = old.parameters.values()
    named = [p for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for used in (named, [p for p in named if p.default is p.empty]):
        for by_place in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD):
            args = [p.name for p in used if p.kind <= by_place]
            try:
                bound = new.bind(*args, **{p.name: p.name for p in used if p.kind > by_place}).arguments
            except TypeError as error:
                yield str(error)
            else:
                yield from (f"{name} has moved" for name in args if bound.get(name, name) != name)
    for p in given:
        now = new.parameters.get(p.name, p)
        if p not in named and p.kind not in {q.kind for q in new.parameters.values()}:
            yield f"no longer takes {p}"
        elif p.default not in (p.empty, ...) and now.default != p.default:
            yield f"the default of {p.name} was {p.default!r}, and is {now.default!r}"


def faults(owner, name, entry):
    try:
        value = getattr(owner, name)
    except AttributeError:
        fields = (*getattr(owner, "__dataclass_fields__", ()), *getattr(owner, "_fields", ()))
        return [] if name in fields else ["is missing"]
    if entry["value"] and name != "DEFAULT_MODEL":  # The default may move; the named models stay.
        same = isinstance(value, property | cached_property) or value == ast.literal_eval(entry["value"])
        return [] if same else [f"was {entry['value']}, and is {value!r}"]
    if not entry["args"]:
        return ["has become a method"] if inspect.isclass(owner) and inspect.isfunction(value) else []
    if name.startswith("on_") and issubclass(owner, Callback):  # Only Lightning calls these.
        return []
    if not callable(value):
        return ["can no longer be called"]
    released = inspect.signature(eval(f"lambda {entry['args'][1:-1]}: None"))
    return sorted(set(broken_calls(released, signature(owner, name))))


@by_release
def test_every_released_name_is_there_and_takes_the_released_arguments(path):
    modules, found = read(path, "module"), []
    entries = {
        f"{module}.{entry['name']}": (entry, below)
        for module, lines in modules.items()
        for entry, below in zip(map(LINE.fullmatch, lines), lines.values(), strict=True)
    }

    def members(key):
        entry, below = entries[key]
        inherited = members(entry["to"]) if entry["to"] else {}
        return inherited | {member["name"]: member for member in map(LINE.fullmatch, below)}

    for module in modules:
        import_module(module)
    for key, (entry, _) in entries.items():
        module, name = import_module(key.rpartition(".")[0]), entry["name"]
        entry = entries[entry["to"]][0] if entry["link"] == "->" else entry
        found += [f"{key}: {fault}" for fault in faults(module, name, entry)]
        for member, about in members(key).items() if hasattr(module, name) else ():
            found += [f"{key}.{member}: {fault}" for fault in faults(getattr(module, name), member, about)]
    assert not [fault for fault in found if not CHANGED.search(fault)]


@by_release
def test_every_released_command_takes_its_released_flags(path):
    present, found = commands(), []
    for command, lines in read(path, "command").items():
        old = {flag: ast.literal_eval(facts) for flag, facts in (line.split(" ", 1) for line in lines)}
        new = present[command]
        found += [f"{command} {flag}: is missing" for flag in old if flag not in new]
        for flag, now in new.items():
            was = old.get(flag, {})
            if now.get("required") and not was.get("required"):
                found.append(f"{command} {flag}: has become required")
            if flag in old and not still_takes(was, now):
                found.append(f"{command} {flag}: was {was}, and is {now}")
    assert not [fault for fault in found if not CHANGED.search(fault)]


def still_takes(was, now):
    wider = (was.get("nargs"), now.get("nargs")) in ((None, "?"), (None, "+"), (None, "*"), ("+", "*"))
    return (
        (wider or was.get("nargs") == now.get("nargs"))
        and now.get("type") in (was.get("type"), None, "Path")
        and ("choices" not in now or set(was.get("choices", [None])) <= set(now["choices"]))
        and (was.get("required") or was.get("default") == now.get("default"))
    )
