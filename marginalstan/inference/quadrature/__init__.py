"""Integration over the scales: find the posterior, lay a grid on it, and read off moments and draws."""
