"""The terms of a bound, and how they combine. Internal."""
