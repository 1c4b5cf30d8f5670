"""Linear solves with block-sparse normal equations."""
