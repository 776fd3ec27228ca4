"""The length scales and eigenvalue bounds that the differential operator implies."""
