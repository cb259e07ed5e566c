"""Random claims and rates, to catch a proof of something false."""
