"""TLS, SCRAM, mutual TLS and ACLs."""

import subprocess
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.kafka.support import consuming, has, keyed, metric, send_file, troubles
from tests.rigs.brokers import PROTOCOLS, running_broker
from tests.rigs.processes import eventually, free_port
from tests.rigs.sequences import rows
from tests.service.support import create, status

PASSWORD = "hunter2-secret"


def certificate(folder, name):
    """A file with a key and a certificate that it signed itself, and one with only the latter."""
    key, public = folder / f"{name}.key", folder / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-subj", f"/CN={name}"]
    command += ["-pkeyopt", "ec_paramgen_curve:P-256", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-keyout", key, "-out", public], check=True, capture_output=True)
    key.write_text(key.read_text() + public.read_text())
    return str(key), str(public)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A broker that trusts the rig's plain listener, and a client's settings for its others."""
    folder, ports = tmp_path_factory.mktemp("keys"), {"SSL": free_port(), "SASL_SSL": free_port()}
    (own_key, own), (client_key, client) = (certificate(folder, n) for n in ("broker", "client"))
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": own_key,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": client,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "SCRAM-SHA-512",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        ),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client",
    }
    with running_broker(listeners=ports, **settings) as broker:
        info = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        user = UserScramCredentialUpsertion("ann", info, PASSWORD.encode())
        broker.admin.alter_user_scram_credentials([user])["ann"].result()
        mutual, scram = (
            {"bootstrap.servers": f"127.0.0.1:{port}", "security.protocol": name}
            | {"ssl.ca.location": own}
            for name, port in ports.items()
        )
        mutual |= {"ssl.key.location": client_key, "ssl.certificate.location": client}
        scram |= {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "ann"}
        scram |= {"sasl.password": PASSWORD}
        yield SimpleNamespace(broker=broker, mutual=mutual, scram=scram, stranger=client)


def allow(broker, kind, name, operation="READ", granted=True):
    rule = (kind, name, "LITERAL", "User:ann", "*", operation, "ALLOW")
    if granted:
        (answer,) = broker.admin.create_acls([AclBinding(*rule)]).values()
    else:
        (answer,) = broker.admin.delete_acls([AclBindingFilter(*rule)]).values()
    answer.result()


def test_send_and_consume_work_over_mutual_tls(intake, secured, tmp_path):
    create(intake)
    topic, file = secured.broker.new_topic(), tmp_path / "kafka.properties"
    file.write_text("\n".join(f"{key}={value}" for key, value in secured.mutual.items()))
    through_tls = SimpleNamespace(address=secured.mutual["bootstrap.servers"])
    send_file(tmp_path, through_tls, topic, "--kafka-config", str(file))
    with consuming(intake, secured.broker, topic, **secured.mutual) as seen:
        has(intake, 5)
        eventually(lambda: seen.health)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_revoked_acl_ends_health_and_loses_nothing(intake, secured, protocol, caplog):
    create(intake)
    broker, sent = secured.broker, rows(10)
    topic, broker.protocol = broker.new_topic(), protocol
    allow(broker, "GROUP", topic)
    for operation in ("READ", "DESCRIBE"):
        allow(broker, "TOPIC", topic, operation)
    broker.send(topic, keyed(sent[:5]))
    with consuming(intake, broker, topic, **secured.scram) as seen:
        has(intake, 5)
        eventually(lambda: seen.health)
        allow(broker, "TOPIC", topic, granted=False)
        eventually(lambda: "no ACL allows reading it" in troubles(caplog))
        signals = seen.health
        broker.send(topic, keyed(sent[5:]))
        eventually(lambda: metric(intake, "silence_seconds")[0] > 4.5)
        assert (seen.health, status(intake).n_events) == (signals, 5)
        allow(broker, "TOPIC", topic)
        has(intake, 10)
        eventually(lambda: seen.health > signals)


@pytest.mark.parametrize(
    ("fault", "logged"),
    [("password", "uthentication"), ("certificate", "certificate verify"), ("group", "Group auth")],
)
def test_a_consumer_that_is_refused_is_never_healthy(intake, secured, fault, logged, caplog):
    broker, settings = secured.broker, dict(secured.scram)
    allow(broker, "TOPIC", topic := broker.new_topic())
    if fault == "password":
        settings["sasl.password"] += "-mistyped"
    elif fault == "certificate":
        settings["ssl.ca.location"] = secured.stranger
    with consuming(intake, broker, topic, **settings) as seen:
        eventually(lambda: metric(intake, "silence_seconds").get(-1, 0) > 4.5)
        eventually(lambda: any(logged in str(vars(record)) for record in caplog.records))
    assert seen.health == 0 and PASSWORD not in str([vars(record) for record in caplog.records])


def test_the_wheel_lacks_only_kerberos_as_the_manual_says():
    def is_built_in(mechanism):
        settings = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": mechanism}
        try:
            Producer(settings | {"sasl.username": "u", "sasl.password": "p", "log_level": 0})
        except KafkaException as error:
            return "No provider" not in str(error)
        return True

    mechanisms = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "GSSAPI")
    assert [each for each in mechanisms if not is_built_in(each)] == ["GSSAPI"]
