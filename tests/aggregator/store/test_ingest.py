import contextlib
import json
import threading
import time

from aggregator import ingest
from aggregator.app import Pool
from aggregator.settings import PoolFile
from aggregator.store.database import Database
from gateway.flexframe.records import rfc3339
from tests.aggregator.store.stored import everything
from tests.peers import Mosquitto, Subscriber, wait_for


def test_the_share_of_an_ingest_process_waits_for_it_until_it_retires(
    tmp_path, make_pool, monkeypatch
):
    @contextlib.contextmanager
    def running(name):
        stop = threading.Event()
        (thread := threading.Thread(target=ingest.Ingest(settings, name).run, args=[stop])).start()
        try:
            wait_for(lambda: f"SUBACK to dergate-pool-pool-ingest-{name}" in broker.log.read_text())
            yield
        finally:
            stop.set()
            thread.join()

    def send(*seqs):
        for seq in seqs:
            sample = {"seq": seq, "time": rfc3339(time.time())}
            site.publish("dergate/a/samples", json.dumps({"stream": "s", "samples": [sample]}))

    def stored():
        return [each[2] for each in everything(database)]

    monkeypatch.setattr(ingest, "DRAINED_S", 0.3)
    database = Database(tmp_path / "pool")
    with Mosquitto(tmp_path, extra="log_type all") as broker, Subscriber(broker.port, "x") as site:
        table = {"state_dir": str(tmp_path / "pool")}
        settings = PoolFile.model_validate({"pool": table, "mqtt": {"url": broker.url}})
        with make_pool(broker.url)[0].running(), running("b"):
            wait_for(lambda: "SUBACK to dergate-pool-pool\n" in broker.log.read_text())
        pool, _ = make_pool(broker.url, ingest=False)
        with pool.running(), running("a"):
            wait_for(lambda: "UNSUBACK to dergate-pool-pool\n" in broker.log.read_text())
            send(1, 2, 3, 4)
            wait_for(lambda: len(stored()) == 2)
            ingest.Ingest(settings, "b", retires=True).run(threading.Event())
            send(5, 6)
            wait_for(lambda: stored() == [1, 2, 3, 4, 5, 6])
        assert pool.archive.stored + pool.archive.repeated == 0


def test_the_pool_keeps_the_samples_where_the_broker_cannot_say_that_it_shares_them(tmp_path):
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port, "x") as site:
        table = {"state_dir": str(tmp_path / "pool"), "ingest": False}
        mqtt = {"url": broker.url, "protocol": "3.1.1"}
        pool = Pool(PoolFile.model_validate({"pool": table, "mqtt": mqtt}))
        batch = {"stream": "s", "samples": [{"seq": 1, "time": rfc3339(time.time())}]}
        site.publish("dergate/a/samples", json.dumps(batch), retain=True)
        with pool.running():
            wait_for(lambda: pool.archive.stored)
