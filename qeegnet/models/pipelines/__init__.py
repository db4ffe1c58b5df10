"""Models that are features plus a classifier. scikit-learn is imported only when one is used."""
