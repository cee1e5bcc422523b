"""Choosing test problems on the command line."""

import argparse

import cutest_like_problems
from cutest_like_problems import Problem
from trustopt._compare.problems import from_catalogue, is_users


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tags = ", ".join(cutest_like_problems.tags())
    add = parser.add_argument
    add("--tags", nargs="+", action="extend", default=[], metavar="TAG", help=f"those with all these: {tags}")
    add("--n", type=int, help="the number of variables; a problem chosen by tag takes its nearest size")
    add("--max-n", type=int, metavar="N", help="leave out problems with more variables than this")


def select(names: list[str], args: argparse.Namespace) -> list[Problem]:
    """The named problems, and those that have the tags. "all", or neither, is every one without bounds."""
    if args.n is not None and args.n < 1:
        raise ValueError(f"--n is the number of variables, so it must be 1 or more, not {args.n}.")
    chosen = [_named(name, args.n) for name in names if name.lower() != "all"]
    if len(chosen) < len(names) or not (names or args.tags):
        chosen += [_nearest(name, args.n) for name in cutest_like_problems.names()]
    if args.tags:
        chosen += [_nearest(name, args.n) for name in cutest_like_problems.names(*args.tags)]
    chosen = [p for p in dict.fromkeys(chosen) if args.max_n is None or p.n <= args.max_n]
    if not chosen:
        raise ValueError("No problem fits that selection. A problem must have all the tags, and n ≤ --max-n.")
    return chosen


def _named(name: str, n: int | None) -> Problem:
    if is_users(name):
        raise ValueError(f"Write NAME or NAME:N, where N is the number of variables, not {name!r}.")
    return from_catalogue(name, n)


def _nearest(name: str, n: int | None) -> Problem:
    problem = cutest_like_problems.get(name)
    if n is None:
        return problem
    sizes = problem._definition.sizes.nearest(n)
    return cutest_like_problems.get(name, min(sizes, key=lambda size: abs(size - n)))
