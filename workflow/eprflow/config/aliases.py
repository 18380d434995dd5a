"""Refusing YAML whose aliases expand hugely, before anything has expanded them."""

import yaml

MOST_REPEATED = 1_000_000  # characters that all aliases together may stand for
DEEPEST = 50  # levels of nesting


class TooLarge(yaml.YAMLError):
    """The YAML is valid, but reading it would take too long."""


def require_modest(text: str | bytes) -> None:
    """Raise `TooLarge` if the YAML would expand hugely. This only counts sizes, so it is always quick."""
    sizes: dict[str, int] = {}
    open_nodes: list[tuple[str | None, int]] = []  # the anchor of each, and the size of all before it
    total = repeated = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        line = event.start_mark.line + 1 if event.start_mark else 0
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise TooLarge(f"line {line}: the alias *{event.anchor} contains itself")
            total += sizes.get(str(event.anchor), 0)
            repeated += sizes.get(str(event.anchor), 0)
            if repeated > MOST_REPEATED:
                raise TooLarge(f"line {line}: the aliases expand past the limit of {MOST_REPEATED:,} characters")
        elif isinstance(event, yaml.ScalarEvent):
            total += len(event.value) + 1
            sizes[str(event.anchor)] = len(event.value) + 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
            total += 1
            if len(open_nodes) > DEEPEST:
                raise TooLarge(f"line {line}: the nesting is past the limit of {DEEPEST} levels")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[str(anchor)] = total - before
