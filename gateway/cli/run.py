import typer

from gateway.cli.outcome import FAILED, CommandError, SiteArgument
from gateway.config.errors import ConfigError, Problem
from gateway.config.site import load_site
from gateway.daemon import control
from gateway.daemon.lock import AlreadyRunningError, StateDirError


def run(site: SiteArgument) -> None:
    """Run the gateway in the foreground. Ctrl-C or SIGTERM releases every DER."""
    try:
        raise typer.Exit(control.run(load_site(site)))
    except AlreadyRunningError as error:
        raise CommandError(error, FAILED) from None
    except StateDirError as error:
        raise ConfigError(Problem(site, "site.state_dir", str(error))) from None
