"""Fails if a folder of a crate imports itself through others, or the engine imports a simulator.

Among the children of each folder, imports must point one way. Files may import one another in a
circle, as long as no folder is on it.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]
Graph = dict[Module, set[Module]]

SOURCE = Path(__file__).resolve().parent.parent / "src"
NOT_CODE = re.compile(r"""//.*|'(?:\\.|[^'\\])'|"(?:\\[\s\S]|[^"\\])*\"""")
TESTS = re.compile(r"#\[cfg\(test\)\]\nmod \w+ \{[\s\S]*")
TOKEN = re.compile(r"\w+|::|\S")


def _tree(tokens: list[str], at: int, prefix: Module) -> tuple[list[Module], int]:
    """The paths of the use tree that starts at a token, and the token after it."""
    if tokens[at] == "{":
        paths: list[Module] = []
        while tokens[at] != "}" and tokens[at + 1] != "}":
            own, at = _tree(tokens, at + 1, prefix)
            paths += own
        return paths, tokens.index("}", at) + 1
    path = (*prefix, tokens[at])
    if tokens[at + 1] == "::":
        return _tree(tokens, at + 2, path)
    return [path], at + (3 if tokens[at + 1] == "as" else 1)


def _code(file: Path) -> str:
    return NOT_CODE.sub("", TESTS.sub("", file.read_text()))


def _module(file: Path, crate: Path) -> Module:
    parts = file.relative_to(crate).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("lib", "mod") else parts


def _mentions(code: str, module: Module) -> Iterator[Module]:
    """Each path that starts with `crate` or `super`, from the crate's root."""
    tokens = TOKEN.findall(code)
    for at, token in enumerate(tokens):
        if token in ("crate", "super") and tokens[at + 1] == "::" and tokens[at - 1] != "::":
            for path in _tree(tokens, at, ())[0]:
                ups = path.count("super")
                yield (*module[:-ups], *path[ups:]) if ups else path[1:]


def imports(crate: Path) -> Graph:
    """From each file or folder to those of its siblings that it imports."""
    files = {_module(file, crate): file for file in crate.rglob("*.rs") if file.stem != "tests"}
    origins: dict[Module, Module] = {}
    for module, file in files.items():
        for tree in re.findall(r"^pub(?:\(\w+\))? use ([^;]*;)", _code(file), re.MULTILINE):
            for path in _tree(TOKEN.findall(tree), 0, module)[0]:
                origins[(*module, path[-1])] = path
    graph: Graph = defaultdict(set)
    for module, file in files.items():
        for path in _mentions(_code(file), module):
            for depth in range(1, len(module) + 1):
                target = origins.get(path[:depth], path)[:depth]
                if target != module[:depth]:
                    if target in files:
                        graph[module[:depth]].add(target)
                    break
    return graph


def circle(graph: Graph, start: Module) -> list[Module]:
    """The shortest way from a module back to itself, or nothing."""
    ways = [[start]]
    seen: set[Module] = set()
    for way in ways:
        for step in sorted(graph.get(way[-1], set()) - seen):
            if step == start:
                return [*way, step]
            seen.add(step)
            ways.append([*way, step])
    return []


def faults(source: Path) -> Iterator[str]:
    manifests = {path.parent: path.read_text() for path in source.rglob("Cargo.toml")}
    simulators = [f"offload-{crate.name}" for crate in manifests if crate.parent.name == "sim"]
    for crate, manifest in sorted(manifests.items()):
        name = crate.relative_to(source)
        if crate.parent.name != "sim" and crate.name != "extension":
            for simulator in sorted(it for it in simulators if it in manifest):
                yield f"{name}: the engine depends on the simulator {simulator}"
        graph = imports(crate)
        for module in sorted(graph):
            if crate.joinpath(*module).is_dir() and (way := circle(graph, module)):
                yield f"{name}: " + " -> ".join("/".join(step) for step in way)


def main() -> int:
    found = list(faults(SOURCE))
    for fault in found:
        print(f"error: imports must point one way. {fault}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
