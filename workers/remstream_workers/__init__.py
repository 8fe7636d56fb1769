"""What moves events along: the Kafka consumer, the batcher and the workers that fit."""
