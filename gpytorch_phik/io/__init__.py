"""Foreign containers and saved files, to and from plain arrays and a domain."""
