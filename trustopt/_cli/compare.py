"""Run methods against problems, and print a table of the outcomes."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from trustopt._cli import selection
from trustopt._compare.api import GTOL, TIME_LIMIT, compare
from trustopt._compare.comparison import Comparison
from trustopt._compare.costs import COSTS
from trustopt._compare.problems import is_users
from trustopt._compare.rows import RunStatus
from trustopt._core.names import import_extra, unknown_name
from trustopt.plots.profiles import performance_profile
from trustopt.plots.style import save

METHODS = ["auto", "scipy:trust-ncg", "scipy:L-BFGS-B"]
EPILOG = """A method is [LABEL=]NAME[,OPTION=VALUE...], where NAME is one of ours, scipy:NAME,
or module:function for a solver of your own. A run is judged by the point that
it returns, and not by the solver's flag.

examples:
  trustopt compare --methods steihaug gltr scipy:trust-ncg --problems GENROSE COSINE \\
      --csv runs.csv --plot profile.png
  trustopt compare --methods ST=gltr,policy=ST best=gltr,policy=optimal --tags gltr --n 100
  trustopt compare --methods auto mine=my_module:my_solver --tags small --workers 4
  trustopt compare --methods auto scipy:L-BFGS-B scipy:TNC --tags bounded
  trustopt compare --read runs.csv --plot evaluations.png --cost nfev"""
MOST_ERRORS_SHOWN = 10
"""The reasons of this many failed runs are printed. The CSV file has them all."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def several(flag: str, metavar: str, text: str) -> None:
        parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=text)

    several("--methods", "METHOD", f"see below (default: {' '.join(METHODS)})")
    several(
        "--problems",
        "PROBLEM",
        "NAME, NAME:N, module:name of your own, or all those without bounds (default: --tags gltr)",
    )
    selection.add_arguments(parser)
    add = parser.add_argument_group("running").add_argument
    add("--gtol", type=float, default=GTOL, help="the gradient norm to reach (default: %(default)g)")
    add(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help="for each run (default: %(default)g)",
    )
    add("--workers", type=int, default=1, metavar="N", help="how many runs at once (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="spread the runs over this Dask cluster")
    add("--no-progress", action="store_true", help="show no progress bar")
    add = parser.add_argument_group("files").add_argument
    add("--csv", metavar="FILE", help="save each run here as it ends, and resume from the runs already there")
    add("--rerun", action="store_true", help="replace saved runs that had other settings or software")
    add("--read", metavar="FILE", help="run nothing, and report the runs in this CSV file")
    add("--plot", metavar="FILE", help="draw the performance profile: .png, .svg or .pdf")
    add("--cost", help=f"what the tables and the profile measure: {', '.join(COSTS)}")


def run(args: argparse.Namespace) -> int:
    _check(args)
    comparison = Comparison.read(args.read) if args.read else _compare(args)
    print(comparison.report(args.cost))
    failed = [row for row in comparison if row.status in (RunStatus.ERROR, RunStatus.CRASHED)]
    for row in failed[:MOST_ERRORS_SHOWN]:
        print(f"{row.method} on {row.problem}: {row.reason}", file=sys.stderr)
    if args.plot:
        save(lambda ax: performance_profile(comparison, args.cost or "seconds", ax=ax), args.plot)
    return 0


def _check(args: argparse.Namespace) -> None:
    """Refuse bad arguments before the runs, which may take hours."""
    if args.read:
        defaults = argparse.ArgumentParser()
        add_arguments(defaults)
        for name, default in vars(defaults.parse_args([])).items():
            if name not in ("read", "plot", "cost") and getattr(args, name) != default:
                raise ValueError(f"--read runs nothing, so leave out --{name.replace('_', '-')}.")
    if args.rerun and not args.csv:
        raise ValueError("--rerun replaces rows in a file, so it needs --csv.")
    if args.cost and args.cost not in COSTS:
        raise unknown_name("cost", args.cost, COSTS)
    if args.plot:
        kinds = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
        if Path(args.plot).suffix[1:].lower() not in kinds:
            raise ValueError(f"--plot needs a file that ends in .png, .svg or .pdf, not {args.plot!r}.")


def _compare(args: argparse.Namespace) -> Comparison:
    problems: list[object] = [name for name in args.problems if is_users(name)]
    names = [name for name in args.problems if not is_users(name)]
    if not (args.problems or args.tags):
        args.tags = ["gltr"]
    if names or args.tags:
        problems[:0] = selection.select(names, args)
    elif args.n is not None or args.max_n is not None:
        raise ValueError("--n and --max-n are for the test problems. Your own have the size of their x0.")
    with ExitStack() as stack:
        client = None
        if args.scheduler:
            client = stack.enter_context(import_extra("distributed", "dask").Client(args.scheduler))
        return compare(
            args.methods or METHODS,
            problems,
            gtol=args.gtol,
            time_limit=args.time_limit,
            workers=args.workers,
            client=client,
            csv=args.csv,
            rerun=args.rerun,
            progress=False if args.no_progress else None,
        )
