"""The public surface as plain data. Run as a module, it prints a file for tests/released."""

import inspect
import json

import m22_flwr


def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):  # A constant, a property or an exception.
        return None
    return [
        f"{p.name} {p.kind.name}" + f" = {p.default!r}" * (p.default is not p.empty) for p in found
    ]


def members(kind):
    """What this package, and not Flower or Python, gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("m22_flwr")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    """Each name of the manual's reference, with its parameters if it takes any."""
    found = {}
    for name in m22_flwr.__all__:
        thing = getattr(m22_flwr, name)
        found[name] = parameters(thing)
        for member in members(thing) if inspect.isclass(thing) else ():
            found[f"{name}.{member}"] = parameters(getattr(thing, member, None))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
