"""The domain as the user states it: coordinates, shapes and the places of conditions."""
