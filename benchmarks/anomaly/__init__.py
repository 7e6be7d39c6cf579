"""Anomalies in labelled public data, through `sketchd run`, beside two other detectors."""
