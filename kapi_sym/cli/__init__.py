"""Arguments to API calls to text."""
