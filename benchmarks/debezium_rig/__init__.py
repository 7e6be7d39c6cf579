"""Real PostgreSQL, Kafka Connect and Debezium on loopback, for the tests and the soak."""
