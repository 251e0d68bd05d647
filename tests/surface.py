"""Describe the public surface. Run with a release on the path, this prints its file for ``tests/data``."""

import dataclasses
import inspect
import json

import jaxbc
from jaxbc.cli.arguments import parser


def signature(function):
    return [
        f"{'*' * (x.kind in (x.KEYWORD_ONLY, x.VAR_KEYWORD))}{x.name}"
        + ("" if x.default is x.empty else f"={default(x.default)}")
        for x in inspect.signature(function).parameters.values()
    ]


def default(value):
    return "function" if callable(value) else repr(value)


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}".removeprefix("jaxbc."), getattr(thing, member))
    elif inspect.isclass(thing):
        is_record = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
        yield name, [x for x in signature(thing) if not x.startswith("_")] if is_record else []
        for member in (x for x in (*vars(thing), *getattr(thing, "__members__", ())) if not x.startswith("_")):
            value = getattr(thing, member)
            yield f"{name}.{member}", signature(value) if callable(value) else [f"={value}"] * isinstance(value, int)
    else:
        yield name, signature(thing)


def surface():
    """For each name its arguments, and for each command its flags: with a star if by keyword, and their defaults."""
    found = dict(describe("jaxbc", jaxbc))
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    for name, command in commands.items():
        found[f"jaxbc {name}"] = [
            f"{'*' * bool(x.option_strings)}{flag}" + ("" if x.required else f"={default(x.default)}")
            for x in command._actions
            for flag in x.option_strings or [x.dest]
        ]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(words)}" for name, words in surface().items()) + "\n}")
