"""Defines the commands that set up and run a site: init, alice, bob and status."""

from functools import partial
from pathlib import Path

import click

from keymend.cli.flags import argument, command, flag, switch
from keymend.cli.options import AS_JSON, CONFIG, STOP_WITH_STDIN
from keymend.cli.output import BAD_INPUT, UNREACHABLE, Failure, print_fields


@command
def init(
    directory: Path = argument(click.Path(path_type=Path, file_okay=False), "DIR"),
    base_port: int = flag(
        click.IntRange(1, 65531),
        "The peer link's port. The next two are the node APIs, and the two after those the metrics.",
        7440,
    ),
    alice_host: str = flag(str, "Where Bob dials Alice.", "127.0.0.1"),
    bob_host: str = flag(str, "A name for Bob's certificate.", "127.0.0.1"),
    alice_app: tuple[str, ...] = flag(
        str, "A further application at Alice's site.", None, "SAE_ID", multiple=True
    ),
    bob_app: tuple[str, ...] = flag(str, "The same at Bob's.", None, "SAE_ID", multiple=True),
    if_missing: bool = switch("If both sites are already there, add only what they lack."),
    renew: bool = switch("Write new certificates only; settings and state stay."),
) -> None:
    """Write settings and credentials for two sites.

    DIR/alice and DIR/bob each hold only their own site's secrets. Carry each to its site.
    """
    from keymend import sites
    from keymend.common.wire.transcript import Role

    apps = {Role.ALICE: alice_app, Role.BOB: bob_app}
    if renew:
        sites.renew_credentials(directory, alice_host, bob_host, apps)
        click.echo(
            f"Wrote new certificates under {directory}. Install them at both sites, then restart both."
        )
        for role in (role for role in Role if sites.applications_line(role, apps)):
            click.echo(f"{role.title()}'s settings need: {sites.applications_line(role, apps)}", nl=False)
    elif if_missing and sites.sites_exist(directory):
        sites.complete_sites(directory, alice_host, bob_host, apps)
        click.echo(f"Both sites are already under {directory}.")
    else:
        sites.create_sites(
            directory, sites.Ports(*range(base_port, base_port + 5)), alice_host, bob_host, apps
        )
        click.echo("Wrote two sites. Start their daemons with:")
        for role in Role:
            click.echo(f"  keymend {role} --config {sites.config_path(directory, role)}")


def _daemon_command(role: str, summary: str) -> click.Command:
    """Returns the command that runs the daemon of this role. Its help starts with `summary`."""

    def run(config: Path = CONFIG, stop_with_stdin: bool = STOP_WITH_STDIN) -> None:
        from keymend.alice.daemon import Alice
        from keymend.bob.daemon import Bob
        from keymend.common.daemon.lifecycle import serve
        from keymend.common.service.process import run_until_stopped
        from keymend.common.service.settings import load_settings

        settings = load_settings(config)
        if settings.role != role:
            raise Failure(
                f"{config} is for {settings.role}; run `keymend {settings.role}` with it", BAD_INPUT
            )
        serving = partial(serve, settings, Alice if role == "alice" else Bob)
        run_until_stopped(serving, settings.log_level, stop_with_stdin)

    run.__doc__ = f"{summary}\n\nKEYMEND_* variables override the file. SIGTERM drains, then stops."
    return command(run, role)


@command
def status(config: Path = CONFIG, as_json: bool = AS_JSON) -> None:
    """Show how a daemon is doing.

    Exits 0 if it is up, linked to its peer, able to write its state, and has pads left.
    """
    from keymend.client import Client

    with Client(config) as client:
        found = client.status()
    shown = {
        name: value
        for name, value in vars(found).items()
        if found.dask_workers is not None or not name.startswith("dask_")
    }
    print_fields(shown, as_json)
    if found.restore_problem:
        click.echo(f"Warning: {found.restore_problem}", err=True)
    if found.state_problem:
        raise Failure(f"the daemon is up but cannot reconcile: {found.state_problem}", UNREACHABLE)
    if not found.linked:
        raise Failure(f"the daemon is up but not linked: {found.link_problem}", UNREACHABLE)
    if not found.authentication_bits_left:
        raise Failure(
            "the daemon is up but can make no secret key: the sites have no pad in common; call "
            "AddAuthenticationKey at both, with secret key that was never used",
            UNREACHABLE,
        )


COMMANDS = (
    init,
    _daemon_command("alice", "Run Alice's daemon, whose bits are the reference."),
    _daemon_command("bob", "Run Bob's daemon, which dials Alice and corrects."),
    status,
)
