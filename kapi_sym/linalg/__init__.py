"""QR factorisation, static condensation and thread control. Knows nothing of PDEs."""
