"""Parses the command line, runs the chosen subcommand, and turns its outcome into an exit code.

NumPy, SciPy, SymPy and Numba are imported only when a subcommand runs, so that `--help` answers at once.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from kapi_sym import __version__
from kapi_sym.errors import ConvergenceWarning, KapiError, shorten

# The subcommands return 0 if the result converged and 1 if it did not. These are the other exit codes. The last two
# follow the shell's convention of 128 plus the number of the signal (SIGINT and SIGPIPE).
_EXIT_ERROR = 2
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(_EXIT_ERROR, f"{self.prog}: {message}; see {self.prog} --help\n")


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. `--help` lists the options in the order in which they are added."""
    parser = _Parser(
        prog="kapi-sym",
        description="Solve differential equations from a problem file.",
        epilog="Exit 0: converged. Exit 1: not converged, and results are still written. Exit 2: bad input.",
    )
    parser.add_argument("--version", action="version", version=f"kapi-sym {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str, file_help: str = "the problem file (TOML)") -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("file", metavar="FILE", help=file_help)
        return command

    solve = add_command("solve", "solve a problem")
    fit = add_command("fit", "find parameters from sensor readings")
    eigen = add_command("eigen", "find eigenvalues and modes")
    sweep = add_command("sweep", "solve over a grid of parameter values; run it again to resume")
    export = add_command("export", "write standalone code that assembles the collocation matrix")
    check = add_command("check", "validate a problem, and show how its equations were read")
    evaluate = add_command("eval", "evaluate a stored solution", "a stored solution (.npz)")
    add_command("init", "write a commented starter problem", "the file to create")

    for command in (solve, fit, eigen, sweep, export, check):
        command.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter's value; may be repeated"
        )
    for command in (solve, fit, eigen, sweep):
        _add_solver_options(command)
    for command in (solve, fit, eigen, evaluate):
        _add_result_options(command)
    for command in (solve, fit, eigen, evaluate, sweep):
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    solve.add_argument("--guess", metavar="NPZ", help="start from a stored solution")
    eigen.add_argument("--count", type=int, metavar="N", help="how many eigenvalues to find")
    eigen.add_argument("--near", metavar="VALUE", help="find the eigenvalues nearest to this, instead of the lowest")
    fit.add_argument(
        "--data", metavar="CSV", help="the sensor readings (.csv or .xlsx), instead of those in the problem file"
    )
    _add_sweep_options(sweep)
    export.add_argument("--language", choices=("numba", "numpy", "c"), help="default: c for a .c file, otherwise numba")
    export.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    return parser


def _add_solver_options(command: argparse.ArgumentParser) -> None:
    """Add the options that override the problem file's [solver] table."""
    command.add_argument("--tol", type=float, metavar="T", help="the tolerance on the relative error")
    command.add_argument("--seed", type=int, help="the random seed of the search")
    command.add_argument("--max-seconds", type=float, metavar="S", help="the time budget of a solve or a fit")
    command.add_argument("--max-kernels", type=int, metavar="N", help="the kernel budget of a solve")


def _add_result_options(command: argparse.ArgumentParser) -> None:
    """Add the options that say where to evaluate one result, and which files to write."""
    command.add_argument("--at", metavar="CSV", help="evaluate at these points; the header names the coordinates")
    command.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the CSV decimal mark, . or , if it is ambiguous"
    )
    command.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="write .npz, .csv, .vtu or .pvd; may be repeated",
    )
    command.add_argument("--plot", metavar="FILE", help="write a picture; a .gif animates a time-dependent solution")
    command.add_argument("--plot-kind", metavar="KIND", help="solution, kernels, residual, error, history or sensors")


def _add_sweep_options(sweep: argparse.ArgumentParser) -> None:
    """Add the options that are particular to `sweep`."""
    sweep.add_argument(
        "--over", action="append", required=True, metavar="NAME=A,B,C", help="a parameter's values; may be repeated"
    )
    sweep.add_argument("--plot", metavar="FILE", help="draw the outputs against the first parameter")
    sweep.add_argument("--jobs", type=int, metavar="N", help="the number of local processes (default: one per core)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    sweep.add_argument("-o", "--output", required=True, metavar="FOLDER", help="where the solutions and summary.csv go")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of the process, and return the exit code.

    An error is reported in one line on stderr. Set KAPI_SYM_DEBUG to get the traceback of an unexpected exception.
    """
    arguments = _build_parser().parse_args(argv)
    # A name in a problem may have characters that the terminal cannot encode.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        from kapi_sym.cli.commands import COMMANDS

        with warnings.catch_warnings():
            # The subcommands report a failure to converge themselves.
            warnings.simplefilter("ignore", ConvergenceWarning)
            exit_code = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
    except KapiError as error:
        return _report_failure(str(error), _EXIT_ERROR)
    except KeyboardInterrupt:
        return _report_failure("interrupted", _EXIT_INTERRUPTED)
    except BrokenPipeError:
        # Python flushes stdout again when it exits, and that must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except Exception as error:
        if os.environ.get("KAPI_SYM_DEBUG"):
            raise
        cause = f"{type(error).__name__}: {shorten(error)}"
        message = f"{arguments.file}: internal error ({cause}); set KAPI_SYM_DEBUG=1 for details"
        return _report_failure(message, _EXIT_ERROR)
    return exit_code


def _report_failure(message: str, exit_code: int) -> int:
    """Print a message on stderr, and return `exit_code`."""
    print(f"kapi-sym: {message}", file=sys.stderr)
    return exit_code
