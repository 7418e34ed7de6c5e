"""The element inside DOLFINx. Only `registration` and `stock` touch DOLFINx's internals."""
