"""Event time: watermarks, window spans and decay weights."""
