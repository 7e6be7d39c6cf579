"""The first stage: from the bytes of messages to typed columns."""
