"""The solver loop, its methods, and the numerics under them. Private."""
