"""The Kafka consumer, the batcher and the fitter."""
