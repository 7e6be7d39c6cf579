"""The engine's speed, delay and memory, mostly on Kafka. Results go to benchmarks/results."""
