"""A network's service day so far, from rows that come in any order."""
