"""The parties: CSMS, station and local controller."""
