"""Models: the laws of the underlyings, and discounting."""
