"""Run each as a module from the top folder: `python -m benchmarks.batches.speed`."""
