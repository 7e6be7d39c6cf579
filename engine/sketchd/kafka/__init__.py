"""Everything that speaks to Kafka. No other package imports the client library."""
