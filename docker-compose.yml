# PostgreSQL, Kafka and the service. Put POSTGRES_PASSWORD, REMSTREAM_READ_TOKEN and
# REMSTREAM_WRITE_TOKEN in a file .env, then: docker compose up --build --scale worker=3

x-remstream: &remstream
  build: .
  restart: unless-stopped
  stop_grace_period: 15s
  environment: &database
    REMSTREAM_DATABASE: postgresql://remstream@postgres:5432/remstream
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
  depends_on:
    migrate:
      condition: service_completed_successfully

# Workers and consumers touch this file while the database answers, and the topics can be read.
x-health-file: &health-file
  environment:
    <<: *database
    REMSTREAM_HEALTH_FILE: /tmp/healthy
  healthcheck:
    test: [CMD-SHELL, "find /tmp/healthy -newermt '30 seconds ago' | grep -q ."]
    interval: 10s
    start_period: 30s

x-kafka-image: &kafka-image apache/kafka:4.0.0

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: remstream
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that first sets up the files listens only on a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=remstream]
      interval: 5s
      retries: 20

  kafka:
    image: *kafka-image
    restart: unless-stopped
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 20

  topic:
    image: *kafka-image
    entrypoint: /opt/kafka/bin/kafka-topics.sh
    command: >-
      --bootstrap-server kafka:19092 --create --if-not-exists --topic events --partitions 12
      --config cleanup.policy=delete
    depends_on:
      kafka:
        condition: service_healthy

  migrate:
    <<: *remstream
    command: [migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: *remstream
    command: [serve, --workers, "0"]
    ports:
      - "127.0.0.1:8000:8000"
    environment:
      <<: *database
      REMSTREAM_READ_TOKEN: ${REMSTREAM_READ_TOKEN:?set it in .env}
      REMSTREAM_WRITE_TOKEN: ${REMSTREAM_WRITE_TOKEN:?set it in .env}
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/readyz", timeout=8)
      interval: 10s
      timeout: 10s
      start_period: 20s

  consumer:
    <<: [*health-file, *remstream]
    command: [consume, --brokers, "kafka:19092", --topic, events]
    depends_on:
      migrate:
        condition: service_completed_successfully
      topic:
        condition: service_completed_successfully

  worker:
    <<: [*health-file, *remstream]
    command: [worker]

volumes:
  postgres:
  kafka:
