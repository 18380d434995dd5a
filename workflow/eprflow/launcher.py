"""The `snakemake` command: Snakemake itself, except that targets may follow `--resources` and `--config`.

Those options swallow every word up to the next one, so Snakemake rejects `--resources gpu=1 all`. Only command
lines that it would reject are rearranged.
"""

import sys

PAIR_OPTIONS = ("--resources", "--res", "--config", "-C")


def targets_first(arguments: list[str]) -> list[str]:
    """Move the words that follow such an option but are not `name=value` to the front."""
    targets: list[str] = []
    rest: list[str] = []
    option = None
    for word in arguments:
        if word.startswith("-"):
            option = word
        stray = option in PAIR_OPTIONS and word != option and "=" not in word
        (targets if stray else rest).append(word)
    return targets + rest


def main() -> None:
    from snakemake import cli

    sys.argv[1:] = targets_first(sys.argv[1:])
    cli.main()
