"""The `kapi-sym` command, which turns its arguments into calls of the Python API and prints the results.

Read `main.py` first: it defines the arguments and the exit codes. `commands.py` has one function for each subcommand,
and `output.py` prints a result and writes its files.
"""
