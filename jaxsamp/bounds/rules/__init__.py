"""For each primitive, a rule that maps the enclosures of its operands to that of its result."""
