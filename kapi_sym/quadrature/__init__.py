"""The locator of narrow features, and Gauss rules that are graded into them."""
