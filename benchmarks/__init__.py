"""Speed, scale and calibration, each measured beside a check of its accuracy. Run: python -m benchmarks."""
