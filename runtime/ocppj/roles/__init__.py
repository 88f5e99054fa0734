"""The parties: the CSMS and the station, and the one way in to a server."""
