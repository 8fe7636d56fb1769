"""`--results-topic`."""

import json

from remstream_service.publisher import publishing
from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import rows
from tests.service.support import add_batches, correct, create, documents, fit_all, put, send


def published(broker, topic, until):
    """What a reader keeps, who drops every version that is not above the last of its stream."""

    def kept():
        last, found = {}, []
        for message in broker.messages(topic):
            value = json.loads(message.value())
            assert message.key().decode() == value["stream"]
            if value["version"] > last.get(value["stream"], ""):
                last[value["stream"]] = value["version"]
                found.append(value)
        return until(found) and found

    return eventually(kept, 100, 0.2)


def as_in_history(intake, messages):
    own = ("stream", "version", "n_corrections")
    entries = [{key: value for key, value in each.items() if key not in own} for each in messages]
    return entries == documents(intake).history("s")["batches"][-len(entries) :]


def test_every_batch_goes_out_in_order_through_an_outage_and_a_restart(intake, broker):
    create(intake)
    topic, settings = broker.new_topic(), {"bootstrap.servers": broker.address}
    add_batches(intake, "s", 2)
    fit_all(intake)
    with publishing(intake.database, topic, settings), publishing(intake.database, topic, settings):
        published(broker, topic, lambda found: len(found) == 2)
        broker.freeze()
        try:
            for seed in (1, 2):
                add_batches(intake, "s", 2, seed=seed)
                fit_all(intake)
            assert documents(intake).status("s")["n_batches"] == 6
        except BaseException:
            broker.thaw()
            raise
    broker.thaw()
    with publishing(intake.database, topic, settings):
        found = published(broker, topic, lambda found: len(found) >= 6)
    assert [each["batch"] for each in found] == [1, 2, 3, 4, 5, 6] and as_in_history(intake, found)
    assert found[-1]["surprises"] and found[-1]["pooled"]["coefficients"]


def test_corrected_batches_and_a_namesakes_go_out_under_higher_versions(intake, broker):
    create(intake, pooling="exact")
    topic, sent = broker.new_topic(), rows(400, ties=0)
    for start in range(0, 400, 100):
        send(intake, sent[start : start + 100], route="batches")
    with publishing(intake.database, topic, {"bootstrap.servers": broker.address}):
        fit_all(intake)
        assert as_in_history(intake, published(broker, topic, lambda found: len(found) == 4))
        for removed, batches in ((sent[250:251], [3, 4]), (sent[300:], [3])):
            n_before = len(published(broker, topic, bool))
            correct(intake, events=removed)
            fit_all(intake)
            n_after = n_before + len(batches)
            found = published(broker, topic, lambda found, n=n_after: len(found) >= n)[n_before:]
            assert [each["batch"] for each in found] == batches and as_in_history(intake, found)
        intake.delete("s")
        create(intake)
        add_batches(intake, "s", 1)
        fit_all(intake)
        assert published(broker, topic, lambda found: len(found) == 8)[-1]["batch"] == 1


def test_serve_publishes_once_the_topic_exists(broker, tmp_path):
    flags = ("--brokers", broker.address, "--results-topic", "late-results")
    with serving(tmp_path, *flags, "--kafka=topic.metadata.propagation.max.ms=100") as server:
        put(server.client)
        server.client.post("/v1/streams/s/batches?wait=true", json=rows(100)).raise_for_status()
        server.wait_for_log("waiting for the results topic")
        (message,) = published(broker, broker.new_topic(name="late-results"), bool)
        assert (message["total_events"], server.terminate()) == (100, 0)
