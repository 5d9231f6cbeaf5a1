"""A traced function as an expression graph, with its idioms recognised."""
