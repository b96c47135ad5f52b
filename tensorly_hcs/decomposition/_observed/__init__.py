"""CP and Tucker of the observed cells alone, for data of which much is missing."""
