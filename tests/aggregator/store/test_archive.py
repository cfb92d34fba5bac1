import gzip
import json
import time

from aggregator.store.database import Database
from gateway.flexframe.records import rfc3339
from tests.aggregator.store.stored import everything
from tests.peers import Mosquitto, Subscriber, wait_for


def batch(stream, *seqs):
    samples = [{"seq": seq, "time": rfc3339(time.time()), "power_kw": seq} for seq in seqs]
    return json.dumps({"stream": stream, "samples": samples}).encode()


def test_each_sample_is_stored_once_though_it_is_sent_again_or_the_pool_is_away(
    tmp_path, make_pool
):
    def stored():
        return [each[:3] for each in everything(database)]

    database = Database(tmp_path / "pool")
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port, "none") as site:
        pool, api = make_pool(broker.url)
        with pool.running():
            site.publish("dergate/a/frames/x", b"not JSON", retain=True)
            wait_for(lambda: api.get("/status").json()["messages_unreadable"] == 1)
            site.publish("dergate/a/samples", batch("s", 1, 2))
            site.publish("dergate/a/samples", b'{"stream": "s", "samples": [{"seq": "x"}]}')
            site.publish("dergate/a/samples/gzip", gzip.compress(batch("s", 2, 3)))
            wait_for(lambda: api.get("/status").json()["samples_repeated"] == 1)
            assert api.get("/status").json()["messages_unreadable"] == 2
        site.publish("dergate/a/samples", batch("s", 3, 4))
        site.publish("dergate/a/samples", batch("t", 1))
        site.publish("dergate/b/samples", batch("s", 1))
        with make_pool(broker.url)[0].running():
            wait_for(lambda: len(stored()) >= 6)
    assert stored() == [*(("a", "s", n) for n in (1, 2, 3, 4)), ("a", "t", 1), ("b", "s", 1)]
