"""Event times, in the forms that producers write them."""
