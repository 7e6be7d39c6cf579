"""sketchd beside other Kafka readers, on one broker and the same topics."""
