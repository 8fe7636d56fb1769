"""All that talks to Kafka's brokers. `inbox` stores the messages that the consumer reads."""
