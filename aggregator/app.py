"""The running pool: the link, the archive and the dispatcher each in a thread, under the API."""

import contextlib
import os
import secrets
import socket
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import Any

import structlog
import uvicorn

from aggregator.api.access import AccessControl
from aggregator.api.activations import add_activations
from aggregator.api.monitoring import add_monitoring
from aggregator.api.routes import application
from aggregator.capacity.forecasts import ForecastKeeper
from aggregator.dispatcher import Dispatcher
from aggregator.fleet import Fleet
from aggregator.health import Health, Worker
from aggregator.link.broker_link import Link
from aggregator.page.overview import Overview
from aggregator.page.routes import add_page
from aggregator.settings import PoolFile
from aggregator.signal.activator import Activator
from aggregator.signal.station import TsoStation
from aggregator.store.archive import Archive
from aggregator.store.database import Database
from aggregator.store.move import check_moved
from aggregator.store.upkeep import Upkeep

log = structlog.get_logger()


class Pool:
    def __init__(self, settings: PoolFile) -> None:
        self._settings, table = settings, settings.pool
        if table.database:
            check_moved(table.state_dir)
        self._database = database = Database(table.state_dir, table.database_url)
        self.fleet, self.archive = Fleet(), Archive(database, table.retention_days)
        self.link = Link(settings, self.fleet, self.archive)
        self._dispatcher = Dispatcher(database, self.link, self.fleet, table.lease_s)
        self.activator = Activator(database, self.link, self.fleet)
        self._station = TsoStation(settings.iec104, self.activator) if settings.iec104 else None
        is_loopback = ip_address(settings.web.host).is_loopback
        self._tls = settings.web.tls_context()
        self._forecasts = ForecastKeeper(database, self.fleet, table.retention_days)
        self.health = Health(self.link, database, lambda: self.archive.fault)
        app = application(database, self.fleet, self.status)
        add_activations(app, database, self.activator)
        add_monitoring(app, table.id, database, self.fleet, self.status, self.health.faults)
        self.overview = Overview(
            table.id, database, self.fleet, self.activator.standings, self._condition
        )
        add_page(app, self.overview)
        self.app = AccessControl(app, self._token(), is_loopback)
        self.has_failed = False
        self._on_failure: Callable[[], None] = lambda: None

    def status(self) -> dict[str, Any]:
        sites, archive = self.fleet.sites(), self.archive
        return {
            "connected": self.link.is_connected,
            "sites": len(sites),
            "sites_online": sum(site.online for site in sites.values()),
            "site_states": {name: site.state for name, site in sites.items()},
            "samples_stored": archive.stored,
            "samples_repeated": archive.repeated,
            "samples_expired": archive.expired,
            "messages_unreadable": archive.unreadable + self.link.unreadable,
            "store_fault": archive.fault,
            "faults": self.health.faults(),
            "iec104": self._station.status() if self._station else None,
            "brokers": {
                each.url: session.protocol if (session := each.session) else None
                for each in self.link.connections
            },
        }

    def _condition(self) -> dict[str, Any]:
        return {"connected": self.link.is_connected, "faults": self.health.faults()}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        upkeep = Upkeep(self._database, self._settings.pool.retention_days)
        jobs = self.archive.run, upkeep.run, self._dispatcher.run, self.overview.run
        threads = [Worker(job, self._fail) for job in (*jobs, self._forecasts.run, self.health.run)]
        threads += [Worker(job, self._fail) for job in self.activator.jobs]
        threads += [Worker(self._station.run, self._fail)] if self._station else []
        self.link.start()
        for thread in threads:
            thread.start()
        self.health.workers = threads
        try:
            yield
        finally:
            for thread in threads:
                thread.stop.set()
            self.fleet.changed.set()
            for thread in threads:
                thread.join()
            self.link.stop()

    def serve(self) -> None:
        """Until SIGINT or SIGTERM."""
        web = self._settings.web
        family = socket.AF_INET6 if ":" in web.host else socket.AF_INET
        try:
            listener = socket.create_server((web.host, web.port), family=family)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(f"{web.listen}: {cause}; set web.listen in a pool file") from None
        with listener, self._database, self._database.dialect.claimed(), self.running():
            log.info("the API listens", port=listener.getsockname()[1], host=web.host)
            options: dict[str, Any] = {"log_config": None, "access_log": False, "lifespan": "off"}
            if tls := self._tls:
                options["ssl_context_factory"] = lambda *_: tls
            elif not ip_address(web.host).is_loopback:
                log.warning("the token crosses the network in plain text; set web.cert_file")
            config = uvicorn.Config(
                self.app, limit_concurrency=64, timeout_graceful_shutdown=5, **options
            )
            server = uvicorn.Server(config)
            self._on_failure = lambda: setattr(server, "should_exit", True)
            server.run([listener])

    def _fail(self) -> None:
        self.has_failed = True
        self._on_failure()

    def _token(self) -> bytes:
        if token := self._settings.web.read_token():
            return token
        path = self._settings.pool.state_dir / "token"
        if not path.exists():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(secrets.token_hex(24) + "\n")
        log.info("writes need the token in this file", file=str(path))
        return self._settings.web.model_copy(update={"token_file": path}).read_token() or b""
