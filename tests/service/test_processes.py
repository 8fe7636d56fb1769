"""Whole processes: killed, stopped, and cut off from their database."""

from tests.rigs.postgres import PASSWORD
from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import assert_same_estimates, cut, library_estimates, rows
from tests.service.support import DEFINITION, put, refusal


def test_a_killed_server_loses_nothing_and_pools_nothing_twice(tmp_path):
    batches = cut(rows(6000), [100] * 60)
    with serving(tmp_path, "--stall-timeout", 4) as server:
        client = server.client
        put(client)
        for number, batch in enumerate(batches[:-1]):
            client.post(f"/v1/streams/s/batches?wait={number == 0}", json=batch).raise_for_status()
        client.post("/v1/streams/s/refits").raise_for_status()
        server.kill()
        server.start()
        server.wait_until_up()
        found = client.post("/v1/streams/s/batches?wait=true", json=batches[-1]).json()
        exact = eventually(lambda: client.get("/v1/streams/s/refits/latest").json()["estimates"])
        assert server.terminate() == 0
    assert_same_estimates(found, library_estimates(DEFINITION, batches))
    assert (found["n_batches"], exact["n_events"]) == (60, 5900)


def test_a_database_outage_is_503_and_needs_no_restart(tmp_path, postgres):
    url = postgres.new_database()
    postgres.crash()
    try:
        with serving(tmp_path, "--database", url) as server:
            client = server.client
            for batch in cut(rows(200), [100, 100]):
                for response in (client.get("/readyz"), put(client)):
                    assert "unavailable" in refusal(response, 503)
                    assert response.headers["retry-after"]
                assert "remstream_database_up 0.0" in client.get("/metrics").text
                postgres.start()
                assert client.get("/readyz").is_success and put(client).is_success
                found = client.post("/v1/streams/s/batches?wait=true", json=batch).json()
                postgres.crash()
    finally:
        postgres.crash()
        postgres.start()
    assert found["n_events"] == 200
    assert server.records("the database is back") and PASSWORD not in server.log.read_text()
