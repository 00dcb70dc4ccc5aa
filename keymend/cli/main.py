"""Defines the `keymend` command, and adds every subcommand to it."""

import os

import click

from keymend.cli import cluster, codes, keys, lab, site
from keymend.cli.output import ExplainedGroup


@click.group(
    cls=ExplainedGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="keymend")
def cli() -> None:
    """Reconciliation and privacy amplification for QKD. Start with `keymend demo`.

    Exit codes: 0 done, 1 not reconciled, 2 bad usage or input, 3 daemon or peer unreachable.
    """


for command in (*site.COMMANDS, *keys.COMMANDS, *lab.COMMANDS, codes.codes, cluster.cluster):
    cli.add_command(command)


def main() -> None:
    # gRPC and numpy read these variables when they load. We explain failures ourselves, so gRPC need not log
    # them. We also never fork, and need no BLAS threads.
    for name, value in (
        ("GRPC_VERBOSITY", "NONE"),
        ("GRPC_ENABLE_FORK_SUPPORT", "0"),
        ("OPENBLAS_NUM_THREADS", "1"),
    ):
        os.environ.setdefault(name, value)
    cli(prog_name="keymend")
