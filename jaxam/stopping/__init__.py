"""The optimal stopping problem, and all that is written once on top of a continuation value."""
