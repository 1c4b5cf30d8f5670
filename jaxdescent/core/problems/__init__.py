"""What is minimised: residuals, objectives, blocks and losses."""
