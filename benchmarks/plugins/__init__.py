"""The figures on the plugins' pages. Most need the data that SKETCHD_DATA names."""
