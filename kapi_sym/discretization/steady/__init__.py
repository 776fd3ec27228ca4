"""The least-squares solve of a steady problem or an eigenproblem on one layout."""
