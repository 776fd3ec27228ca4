"""Time integration by Radau IIA collocation."""
