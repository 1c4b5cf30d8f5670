"""The entry points, the loop, stopping, results and their derivatives."""
