"""The data of a problem: normalised, sampled and checked. Internal."""
