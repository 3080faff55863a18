"""The algebra on observed covariances that several methods share."""
