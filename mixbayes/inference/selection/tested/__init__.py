"""Selection that leaves the tests of some fixed terms valid."""
